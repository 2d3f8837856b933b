"""Frames built byte by byte from each vendor's documented layout, independently of the encoders."""

import numpy as np


def olimex(number, value, others=(512,) * 5):
    frame = [0xA5, 0x5A, 0x02, number % 256]
    for each in (value, *others):
        frame += [each // 256, each % 256]
    return bytes([*frame, 0x01])


def cyton(number, value, others=(0,) * 7, footer=0xC0):
    frame = [0xA0, number % 256]
    for each in (value, *others):
        frame += [(each >> 16) & 0xFF, (each >> 8) & 0xFF, each & 0xFF]
    return bytes([*frame, 1, 2, 3, 4, 5, 6, footer])


def chords(number, value, others=(300,) * 5):
    frame = [0xC7, 0x7C, number % 256]
    for each in (value, *others):
        frame += [each // 256, each % 256]
    return bytes([*frame, 0x01])


def openview(payload, trailer=(0x00, 0x0B)):
    return bytes([0x0A, 0xFA, len(payload), 0x00, 0x02, *payload, *trailer])


def little(value, size):
    return [(value >> 8 * index) & 0xFF for index in range(size)]


def ads1292r_2025(number, value):
    return openview([*little(value, 2), *little(-7, 2), *little(15, 2), *little(72, 2), 0])


def ads1292r_2026(number, value, others=(-7, 72, 15)):
    return openview([byte for each in (value, *others) for byte in little(each, 2)])


def max30003_old(number, value):
    return openview([*little((value >> 2) << 16 | value & 3, 4), *little(830, 4), *little(72, 4)])


def max30003_new(number, value):
    return openview([*little(value << 6 | 0b000111, 4), *little(830, 4), *little(72, 4)])


def thinkgear(*payload):
    return bytes([0xAA, 0xAA, len(payload), *payload, 255 - sum(payload) % 256])


def bmd101(number, value):
    return thinkgear(0x80, 0x02, (value >> 8) & 0xFF, value & 0xFF)


def bitalino(number, *values, digital=0):
    bits = f"{number % 16:04b}0000{digital:04b}"
    bits += "".join(f"{value:010b}" if index < 4 else f"{value:06b}" for index, value in enumerate(values))
    bits += "0" * (-len(bits) % 8)
    frame = [int(bits[at : at + 8], 2) for at in range(0, len(bits), 8)][::-1]
    register = 0
    for bit in "".join(f"{byte:08b}" for byte in frame):
        register = register * 2 + int(bit)
        register ^= 0b10011 if register >= 16 else 0
    frame[-1] += register
    return bytes(frame)


def native_frame(kind, payload):
    frame, crc = [0xEC, 0xD6, kind, len(payload), *payload], 0xFFFFFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
    return bytes([*frame, *little(crc ^ 0xFFFFFFFF, 4)])


def native(number, *values, lead_off=0):
    return native_frame(1, [*little(number, 4), lead_off, *(b for value in values for b in little(value, 2))])


def native_settings(millihertz, picovolts):
    return native_frame(2, [*little(millihertz, 4), *little(picovolts, 4)])


def text(number, value):
    return b"%d\r\n" % value


# The protocol of each builder, which takes a sample's number and a value from 0 to 1023.
BUILDERS = {
    olimex: "olimex",
    cyton: "cyton",
    chords: "chords",
    ads1292r_2025: "protocentral",
    ads1292r_2026: "protocentral",
    max30003_old: "protocentral",
    max30003_new: "protocentral",
    bmd101: "bmd101",
    bitalino: "bitalino",
    native: "ecg-edge",
    text: "text",
}


def wave(count):
    return [round(512 + 300 * np.sin(number / 9)) for number in range(count)]


def stream(build, values, first=0):
    return b"".join(build(first + number, value) for number, value in enumerate(values))


def flatten(blocks):
    """The samples with NaN for each one lost, and their lead-off flags."""
    samples = [part for block in blocks for part in (np.full(block.lost, np.nan), block.samples)]
    flags = [part for block in blocks for part in (np.zeros(block.lost, bool), block.lead_off)]
    return np.concatenate([np.empty(0), *samples]), np.concatenate([np.empty(0, bool), *flags])


def decode(decoder, data, chunk=None):
    size = chunk or max(1, len(data))
    blocks = [block for at in range(0, len(data), size) for block in decoder.feed(data[at : at + size])]
    return flatten(blocks + decoder.flush())
