"""Every protocol with one byte in 10,000 replaced by another or lost, half of each.

python benchmarks/monitor_corruption.py   # needs ECG_EDGE_DATA; writes results/monitor_corruption.json

The signals are whole MIT-BIH training records with no AF. Beats are detected, and each damaged stream is
compared with the same stream undamaged.
"""

from collections import Counter
from pathlib import Path

import click
import numpy as np

import ecg_edge
from ecg_edge_bridge.protocols import decoder_class
from ecg_edge_bridge.protocols.base import Floats
from ecg_edge_bridge.protocols.stream import SampleStream
from ecg_edge_bridge.sources.simulator import resampled
from monitor_runs import finish

RECORDS = ("101", "115", "119")
ERROR_RATE = 1e-4
DEVICES = (
    ("ecg-edge", None),
    ("bmd101", None),
    ("bitalino", None),
    ("text", None),
    ("text", "counts"),
    ("olimex", None),
    ("cyton", None),
    ("chords", "UNO-R3"),
    ("protocentral", "ads1292r-2026"),
    ("protocentral", "max30003-new"),
)
WITH_A_CHECKSUM = ("ecg-edge", "bmd101", "bitalino")
CHUNK_BYTES = 4096
MAX_SLIP = 1000  # samples by which miscounted losses may shift a stream in all


def encoded(protocol: str, variant: str | None, millivolts: Floats, rate: float) -> tuple[bytes, float]:
    if variant == "counts":  # as SparkFun's sketch prints them
        return b"".join(b"%d\r\n" % count for count in (512 + 200 * millivolts).round().tolist()), rate
    kind = decoder_class(protocol).encoder
    assert kind
    encoder = kind(rate, variant)
    pieces = resampled([(millivolts, np.zeros(len(millivolts), bool))], rate, encoder.sampling_rate)
    return b"".join(encoder.encode(*piece) for piece in pieces), encoder.sampling_rate


def damaged(data: bytes, random: np.random.Generator) -> tuple[bytes, int]:
    wire = np.frombuffer(data, np.uint8).copy()
    places = random.choice(len(wire), round(len(wire) * ERROR_RATE), replace=False)
    wire[places[::2]] ^= random.integers(1, 256, len(places[::2]), np.uint8)
    return np.delete(wire, places[1::2]).tobytes(), len(places)


def decoded(protocol: str, data: bytes) -> Floats:
    stream = SampleStream(decoder_class(protocol)())
    blocks = [b for at in range(0, len(data), CHUNK_BYTES) for b in stream.feed(data[at : at + CHUNK_BYTES])]
    parts = [part for b in blocks + stream.flush() for part in (np.full(b.lost, np.nan), b.samples)]
    return np.concatenate(parts)


def false_samples(clean: Floats, faulty: Floats) -> int:
    """Samples that differ from those sent. With no counter, a loss may be miscounted by a sample or two."""
    count = slip = 0
    edges = np.flatnonzero(np.diff(np.isnan(faulty), prepend=True, append=True))
    padded = np.pad(clean, (0, MAX_SLIP), constant_values=np.nan)
    for start, end in edges.reshape(-1, 2).tolist():
        reach = 3 if start else 64  # damage among the first frames also delays the decoder's start
        wrong, _, slip = min(
            (int((padded[start + shift : end + shift] != faulty[start:end]).sum()), abs(shift - slip), shift)
            for shift in range(max(-start, slip - reach), slip + reach + 1)
        )
        count += wrong
    return count


def seconds_of(analysis: ecg_edge.Analysis, label: str) -> int:
    return round(sum(episode.duration for episode in analysis.rhythms if episode.label == label))


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), envvar="ECG_EDGE_DATA", required=True)
def main(data: Path) -> None:
    random, rows = np.random.default_rng(0), {}
    for protocol, variant in DEVICES:
        totals: Counter[str] = Counter()
        for record in RECORDS:
            recording = ecg_edge.read(data / "mitdb" / record)
            millivolts = recording.samples - np.median(recording.samples)
            wire, rate = encoded(protocol, variant, millivolts, recording.sampling_rate)
            faulty_wire, errors = damaged(wire, random)
            clean, faulty = decoded(protocol, wire), decoded(protocol, faulty_wire)
            before, after = ecg_edge.analyze(clean, rate), ecg_edge.analyze(faulty, rate)
            totals.update(
                damaged_bytes=errors,
                samples=len(clean),
                samples_lost=int(np.isnan(faulty).sum()),
                samples_of_slip=abs(len(faulty) - len(clean)),
                false_samples=false_samples(clean, faulty),
                beats_clean=len(before.beats),
                beats=len(after.beats),
                af_seconds=seconds_of(after, "AF"),
                unreadable_seconds_clean=seconds_of(before, "UNREADABLE"),
                unreadable_seconds=seconds_of(after, "UNREADABLE"),
            )
        name = f"{protocol} {variant or ''}".strip()
        # Lines of text can merge or split unseen, after which samples cannot be compared by position.
        rows[name] = dict(totals) | ({"false_samples": None} if protocol == "text" else {})
        click.echo(f"{name}: {rows[name]}", err=True)
    targets = {"no false AF": not any(row["af_seconds"] for row in rows.values())}
    targets |= {f"no false sample, {name}": rows[name]["false_samples"] == 0 for name in WITH_A_CHECKSUM}
    result = {"records": RECORDS, "split": "train", "beat_source": "detected", "protocols": rows}
    finish("monitor_corruption", result, targets, store=True)


if __name__ == "__main__":
    main()
