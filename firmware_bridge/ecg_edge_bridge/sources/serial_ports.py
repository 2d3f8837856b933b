"""Serial ports: opening and reading one, choosing among several, and finding the same device again."""

import errno
import os
import stat
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import serial
from serial.tools import list_ports

from ecg_edge.errors import EcgEdgeError, InputError
from ecg_edge_bridge.sources.base import (
    MAX_READ_BYTES,
    WAIT_SECONDS,
    ByteSource,
    Connection,
    NotDetected,
    Request,
    Search,
    SourceClosed,
    SourceUnusable,
)
from ecg_edge_bridge.sources.detection import bauds_to_try
from ecg_edge_bridge.sources.locator import Locator, closing_unless_found

# Boards that may be sent a handshake although the user did not name their port, by USB vendor and product.
# Plain adapters (CH340, CP210x, FT232R) are absent: anything can be behind one.
_KNOWN_BOARDS = {
    (0x2341, None): "chords",  # Arduino
    (0x2A03, None): "chords",  # Arduino
    (0x2E8A, 0x00C0): "chords",  # Raspberry Pi Pico, as Chords' own list of boards has it
    (0x2E8A, 0x000A): "chords",  # Raspberry Pi Pico, with the Pico SDK's USB stack
    (0x303A, 0x1001): "chords",  # the USB port built into an ESP32-C3 or C6, as on the NPG-Lite
    (0x0483, 0x5740): "chords",  # an STM32's virtual COM port
    (0x0403, 0x6015): "cyton",  # the FT231X in OpenBCI's dongle
}


@dataclass(frozen=True)
class UsbPort:
    """A port's present name, and what identifies its device under any name."""

    name: str
    vendor: int
    product: int
    serial_number: str | None
    socket: str | None
    description: str

    @property
    def handshake(self) -> str | None:
        """The protocol whose handshake this board may be sent unasked."""
        if "bitalino" in self.description.lower():
            return "bitalino"
        return _KNOWN_BOARDS.get((self.vendor, self.product)) or _KNOWN_BOARDS.get((self.vendor, None))

    def is_same_device(self, other: "UsbPort") -> bool:
        """With no serial number only the socket tells a board from an identical one on another person."""
        is_same_model = (self.vendor, self.product) == (other.vendor, other.product)
        is_alike = is_same_model and self.serial_number == other.serial_number
        return is_alike and (bool(self.serial_number) or self.socket == other.socket)


def usb_ports() -> list[UsbPort]:
    """The USB serial ports now present. None is opened."""
    try:
        found = list_ports.comports()
    except (OSError, TypeError, ValueError):  # a device was unplugged while it was being described
        return []
    return [
        UsbPort(
            port.device, port.vid, port.pid or 0, port.serial_number, port.location, port.description or ""
        )
        for port in sorted(found, key=lambda port: port.device)
        if port.vid is not None
    ]


def usb_port_named(name: str) -> UsbPort | None:
    return next((port for port in usb_ports() if os.path.realpath(port.name) == os.path.realpath(name)), None)


def is_pseudo_terminal(name: str) -> bool:
    return os.path.realpath(name).startswith(("/dev/pts/", "/dev/ttys"))


class _Serial(serial.Serial):
    def _reset_input_buffer(self) -> None:
        # Opening discards what has already arrived. On a wire that came at some other baud rate; in a
        # pseudo-terminal it is the start of the recording.
        if not is_pseudo_terminal(self.port or ""):
            super()._reset_input_buffer()  # type: ignore[misc]


class SerialPort(ByteSource):
    """A serial port, opened exclusively at 8N1."""

    def __init__(self, name: str, baud: int) -> None:
        self.name, self.baud = name, baud
        self.may_be_replay = is_pseudo_terminal(name)
        _check_is_device(name)
        try:
            self._serial = _Serial(name, baud, timeout=WAIT_SECONDS, write_timeout=1, exclusive=True)
        except (OSError, ValueError) as error:
            raise _opening_error(name, baud, error) from error

    def set_baud(self, baud: int) -> bool:
        if baud != self.baud:
            try:
                self._serial.baudrate = baud
                if not self.may_be_replay:
                    self._serial.reset_input_buffer()
            except Exception:  # termios raises its own kind; a dead port shows at the next read
                return False
            self.baud = baud
        return True

    def read(self) -> bytes:
        data = b""
        try:
            data = self._serial.read(min(self._serial.in_waiting, MAX_READ_BYTES) or 1)
            while data and (waiting := min(self._serial.in_waiting, MAX_READ_BYTES - len(data))):
                data += self._serial.read(waiting)
        except OSError as error:
            if not data:
                raise SourceClosed(f"{self.name} was disconnected") from error
        return data

    def write(self, data: bytes) -> None:
        with suppress(OSError):  # a dead port shows at the next read
            self._serial.write(data)

    def close(self) -> None:
        with suppress(OSError):
            self._serial.close()


def _check_is_device(name: str) -> None:
    with suppress(OSError, ValueError):  # opening it will say what is wrong
        mode = Path(name).stat().st_mode
        if os.name == "posix" and not stat.S_ISCHR(mode):
            remedy = "read a file with `ecg-edge analyze`, or pipe a stream to `ecg-edge monitor -`"
            raise SourceUnusable(f"{name} is not a serial port: {remedy}")


def _opening_error(name: str, baud: int, error: Exception) -> SourceUnusable:
    code = getattr(error, "errno", None)
    if code is None and "could not open port" in str(error):  # on Windows, pyserial gives the cause as text
        causes = {"PermissionError": errno.EBUSY, "FileNotFoundError": errno.ENOENT}
        code = next((number for cause, number in causes.items() if cause in str(error)), None)
    if code in (errno.EBUSY, errno.EAGAIN):
        return SourceUnusable(f"{name} is busy: close the program that has it open, such as a serial monitor")
    if code in (errno.EACCES, errno.EPERM):
        return SourceUnusable(
            f"no permission to open {name}: run `sudo usermod -aG dialout $USER` and log in again"
        )
    if code == errno.ENOENT:
        present = ", ".join(port.name for port in usb_ports())
        remedy = f"the USB serial ports are {present}" if present else "plug the board in and check its cable"
        return SourceUnusable(f"there is no port {name}: {remedy}")
    if "Could not configure" in str(error):
        return SourceUnusable(f"{name} is not a serial port: give one such as /dev/ttyUSB0 or /dev/ttyACM0")
    return SourceUnusable(f"cannot open {name} at {baud} baud: {os.strerror(code) if code else error}")


class SerialLocator(Locator):
    """Opens the port that was named, or else the one USB port that sends an ECG."""

    def __init__(self, request: Request, note: Callable[[str], None]) -> None:
        super().__init__(request, note)
        self._name = str(request.port or "")
        self._device: UsbPort | None = None
        self._baud: int | None = None
        self._link_identity: tuple[int, int] | None = None

    def connect(self) -> Search[Connection]:
        if self.request.port:
            self._device = usb_port_named(self._name)
        else:
            self._device = yield from self._only_ecg_port()
            self._name = self._device.name
        port = self._open(self._name)
        self.note(f"listening to {port.name}")
        connection = yield from self.detect(port)
        self._baud = port.baud
        return self.keep_protocol(connection)

    def reconnect(self) -> Search[Connection]:
        """Open the same device under whatever name it now has."""
        name = self._name
        if device := self._device:
            twins = [port for port in usb_ports() if device.is_same_device(port)]
            # Cheap adapters can share one serial number; the socket then tells them apart.
            same = [port for port in twins if port.socket == device.socket] or twins
            if len(same) != 1:
                raise NotDetected("the board is not plugged in")
            name = same[0].name
        elif not self.reopens_when_silent and _link_identity(name) == self._link_identity:
            raise NotDetected(f"{name} still points to the pseudo-terminal that closed")
        port = self._open(name)
        if self.reopens_when_silent:
            return (yield from self.detect(port))
        return (yield from closing_unless_found(port, self.wait_on(port)))

    def allowed_handshakes(self) -> Collection[str]:
        if self.request.port:
            return super().allowed_handshakes()
        return [self._device.handshake] if self._device and self._device.handshake else []

    def _open(self, name: str) -> SerialPort:
        port = SerialPort(name, bauds_to_try(self.request, self._baud)[0])
        self._link_identity = _link_identity(name)
        # Once a pseudo-terminal is closed, its number goes to the next program that asks for one. So it is
        # kept open through a silence, and opened again only through a link that has been made anew.
        self.reopens_when_silent = not is_pseudo_terminal(name)
        self.can_return = self.reopens_when_silent or bool(self._device or self._link_identity)
        return port

    def _only_ecg_port(self) -> Search[UsbPort]:
        present = usb_ports()
        if not present:
            raise InputError(
                "no USB serial port found: plug the board in, or name its port, which for the UART on a Pi's "
                "header is /dev/ttyAMA0 on a Pi 5 and /dev/serial0 on others; `ecg-edge demo` needs no board"
            )
        if len(present) == 1:
            return present[0]
        found, reasons = [], []
        for device in present:
            self.note(f"trying {device.name} ({device.description})")
            self._device = device
            try:
                connection = yield from self.detect(self._open(device.name))
            except EcgEdgeError as error:
                reasons.append(str(error).partition(": ")[0])
                continue
            if connection.protocol in self.allowed_handshakes():
                connection.source.write(connection.decoder.stop_command)
            connection.source.close()
            found.append((device, connection))
        if len(found) == 1:
            self._baud = found[0][1].source.baud
            return found[0][0]
        if found:
            listed = ", ".join(f"{device.name} ({connection.protocol})" for device, connection in found)
            raise InputError(f"several ports send samples: {listed}; name one as PORT")
        raise NotDetected(f"no port sends an ECG ({'; '.join(reasons)}): name the board's port as PORT")


def _link_identity(name: str) -> tuple[int, int] | None:
    """What changes when a symbolic link is made again; None if `name` is not one."""
    with suppress(OSError):
        if os.path.islink(name):  # noqa: PTH114
            status = os.lstat(name)
            return status.st_ino, status.st_ctime_ns
    return None
