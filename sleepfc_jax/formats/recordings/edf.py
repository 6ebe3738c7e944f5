"""Reads the leads and the annotations of an EDF, EDF+ or BDF file."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.annotations import MENTION, Annotation, Lights, find_lights
from sleepfc_jax.formats.recordings.channels import pick_lead
from sleepfc_jax.formats.recordings.edf_header import EXPORT_AGAIN, Header, Signal, check_duration, decode, read_header
from sleepfc_jax.formats.recordings.recording import (
    Floats,
    LazySamples,
    Recording,
    check_signal,
    check_unit,
    load_if_short,
    microvolts_per,
    unit_warning,
)

_READ_BYTES = 1 << 22
_SKIPPED_BYTES = 1 << 14
"""If the other channels of a record take more than this, skipping them is faster than reading them."""
_CACHED_SAMPLES = 1 << 17
_TIMING = re.compile(rb"([+-]\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\x14")
ReadRecords = Callable[[int, int], Floats]
"""Takes the first record and the one after the last, and returns a row for each."""


def read_signal(header: Header, signal: Signal, start: int = 0, stop: int | None = None) -> NDArray[np.float32]:
    """Returns one channel's samples in the records from `start` to `stop`, in the channel's physical unit."""
    if not signal.is_calibrated:
        cause = f"channel {signal.label!r} has no samples, or no valid physical and digital range"
        raise InputError(header.path, cause, "Choose another channel, or export the recording again.")
    gain = (signal.physical[1] - signal.physical[0]) / (signal.digital[1] - signal.digital[0])
    stop = header.records if stop is None else stop
    samples = np.empty((stop - start, signal.samples), np.float32)
    for first, raw in _blocks(header, signal, start, stop):
        digital = raw.view("<i2") if header.sample_bytes == 2 else _int24(raw)
        physical = np.subtract(digital, signal.digital[0], dtype=np.float64)
        physical *= gain
        np.add(physical, signal.physical[0], out=samples[first : first + len(raw)])
    return samples.ravel()


def read_annotations(header: Header) -> list[Annotation]:
    annotations = []
    first_sample_s = None
    for record in _annotation_records(header):
        for entry in filter(None, record.split(b"\0")):
            if not (timing := _TIMING.match(entry)):
                raise InputError(header.path, f"the annotation {entry[:40]!r} has no valid onset", EXPORT_AGAIN)
            texts = entry[timing.end() :].split(b"\x14")
            onset = _seconds(timing[1])
            if first_sample_s is None:
                first_sample_s = 0.0 if texts[0] else onset  # an empty first text marks the record's start
            duration = _seconds(timing[2]) if timing[2] else None
            annotations += [Annotation(onset - first_sample_s, duration, decode(text)) for text in texts if text]
    return annotations


def annotations_mention(header: Header, pattern: re.Pattern[bytes]) -> bool:
    """Searches the raw bytes, which is much faster than parsing every annotation."""
    signals = [signal for signal in header.signals if signal.is_annotations]
    raws = (raw.tobytes() for signal in signals for _, raw in _blocks(header, signal, 0, header.records))
    return any(pattern.search(raw.translate(None, b"\0")) for raw in raws)


def record_onsets(header: Header) -> NDArray[np.float64]:
    """Returns the start of each record, in seconds since the first record. Only EDF+D can have gaps."""
    record_s = float(header.record_s)
    if not (header.discontinuous and header.records):
        return np.arange(header.records, dtype=float) * record_s
    onsets: list[float] = []
    for record in _annotation_records(header):
        if timing := _TIMING.match(record):
            onsets.append(_seconds(timing[1]))
        elif onsets and not record.strip(b"\0"):
            onsets.append(onsets[-1] + record_s)
        else:
            break
        if len(onsets) == header.records:
            break
    if len(onsets) < header.records:
        raise InputError(header.path, f"it is EDF+D, but record {len(onsets) + 1} has no time", EXPORT_AGAIN)
    if np.any(np.diff(onsets) < record_s / 2):
        raise InputError(header.path, "its records overlap in time, or are out of order", EXPORT_AGAIN)
    check_duration(header.path, onsets[-1] + record_s - onsets[0])
    return np.array(onsets) - onsets[0]


def duration_s(header: Header) -> float:
    """Returns the time from the first sample to the last, including any gaps."""
    return float(record_onsets(header)[-1] + header.record_s) if header.records else 0.0


def _blocks(header: Header, signal: Signal, start: int, stop: int) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    """Yields a signal's bytes in blocks, with one row per record, and each block's position after record `start`.

    One block at a time keeps memory use low for files with many channels, and a small block stays in the cache.
    """
    step = max(1, min(_READ_BYTES // header.record_bytes, _CACHED_SAMPLES // max(1, signal.samples)))
    columns = slice(signal.offset, signal.offset + signal.samples * header.sample_bytes)
    for first in range(start, stop, step):
        at, shape = header.header_bytes + first * header.record_bytes, (min(step, stop - first), header.record_bytes)
        if header.unpacked:
            yield first - start, np.array(np.memmap(header.unpacked.file, np.uint8, "r", at, shape)[:, columns])
        else:
            yield first - start, _read_columns(header.path, at, shape, columns)


def _read_columns(path: Path, at: int, shape: tuple[int, int], columns: slice) -> NDArray[np.uint8]:
    """A memory map would be shorter, but it kills the process if the file is copied over meanwhile."""
    is_narrow = shape[1] - (columns.stop - columns.start) > _SKIPPED_BYTES
    block = np.empty((shape[0], columns.stop - columns.start) if is_narrow else shape, np.uint8)
    with path.open("rb", buffering=0) as file:
        for row, part in enumerate(block if is_narrow else [block.ravel()]):
            file.seek(at + row * shape[1] + columns.start * is_narrow)
            if file.readinto(part.data) != part.size:
                raise changed_while_read(path)
    return block if is_narrow else np.ascontiguousarray(block[:, columns])


def changed_while_read(path: object) -> InputError:
    return InputError(
        path, "it changed while it was being read", "Wait until it has been copied completely, and try again."
    )


def _annotation_records(header: Header) -> Iterator[bytes]:
    for signal in header.signals:
        if signal.is_annotations:
            for _, raw in _blocks(header, signal, 0, header.records):
                yield from map(bytes, raw)


def _int24(raw: NDArray[np.uint8]) -> NDArray[np.int32]:
    return raw[:, 2::3].astype(np.int8).astype(np.int32) << 16 | raw[:, 1::3].astype(np.int32) << 8 | raw[:, 0::3]


def _seconds(field: bytes) -> float:
    return float(field.replace(b",", b"."))


def read_recording(
    path: Path, *, channel: str | None = None, unit: str | None = None, prefer: str | None = None
) -> Recording:
    """Reads `channel`. Without one, it reads `prefer` if the file has it, and otherwise the most suitable EEG."""
    check_unit(unit)
    header = read_header(path)
    if all(signal.is_hypnogram for signal in header.channels):
        raise InputError(path, "it holds annotations but no signal", "Give the recording, not its hypnogram.")
    labels = [signal.label for signal in header.channels]
    usable = [signal.label if signal.is_calibrated else "(broken)" for signal in header.channels]
    choice, warnings = pick_lead(path, labels, usable, channel, prefer)
    signals, name = [header.channels[i] for i in choice.channels], choice.name(labels)
    if len({signal.samples for signal in signals}) > 1:
        raise InputError(path, f"the two channels of {name!r} differ in rate", "Choose another channel.")

    rate_hz = header.rate_hz(signals[0])
    _records(header, signals, unit, 0, 0)  # a broken channel is refused before its rate is checked
    check_signal(path, header.records * signals[0].samples, rate_hz)
    lazy = lazy_samples(header, signals, unit).inverted(choice.is_inverted)
    samples = load_if_short(lazy.length, lazy.read)
    return Recording(
        source=str(path),
        channel=name,
        samples=samples,
        rate_hz=rate_hz,
        start_date=header.start_date,
        start_time=header.start_time,
        simulated=header.simulated,
        warnings=(*header.warnings, *warnings),
        unit_warning=next(filter(None, (unit_warning(unit or signal.unit, samples) for signal in signals)), None),
        lights=_lights(header),
        filters_hz=signals[0].filters_hz,
    )


def lazy_samples(header: Header, signals: list[Signal], unit: str | None) -> LazySamples:
    """Returns one channel, or the difference of two, on an unbroken time axis."""
    records, size = functools.partial(_records, header, signals, unit), signals[0].samples
    if not header.discontinuous:
        return LazySamples(header.records * size, functools.partial(_read_continuous, records, size))
    starts = _record_starts(header, size, header.rate_hz(signals[0]))
    return LazySamples(int(starts[-1]) + size, functools.partial(_read_discontinuous, records, starts, size))


def _records(header: Header, signals: list[Signal], unit: str | None, first: int, stop: int) -> Floats:
    """The lead in µV. If it has a second channel, that one is subtracted."""
    lead, *reference = channels = [read_signal(header, signal, first, stop) for signal in signals]
    for samples, signal in zip(channels, signals, strict=True):
        samples *= np.float32(microvolts_per(unit or signal.unit) or 1)
    if reference:
        lead -= reference[0]
    return lead.reshape(stop - first, signals[0].samples)


def _read_continuous(records: ReadRecords, size: int, start: int, stop: int) -> Floats:
    first = start // size
    return records(first, -(-stop // size)).ravel()[start - first * size : stop - first * size]


def _record_starts(header: Header, size: int, rate_hz: Fraction) -> np.ndarray:
    """The sample at which each record of an EDF+D file starts."""
    starts = np.round(record_onsets(header) * float(rate_hz)).astype(np.int64)
    if starts[-1] > max(100 * header.records * size, 10_000_000):
        raise InputError(header.path, "by its records' times, over 99% of it is gaps", EXPORT_AGAIN)
    return starts


def _read_discontinuous(records: ReadRecords, starts: np.ndarray, size: int, start: int, stop: int) -> Floats:
    """Puts each record at its own time, and leaves NaN in the gaps."""
    first, last = (int(i) for i in np.searchsorted(starts, [start - size, stop], side="right"))
    margin = size + 1  # room for the records that reach over either edge
    placed = np.full(stop - start + 2 * margin, np.nan, np.float32)
    for i, record in enumerate(records(first, last), first):
        at = starts[i] - start + margin
        placed[at : at + size] = record
        if starts[i] == (starts[i - 1] + size if i else 0) + 1:  # a time that was rounded, not a gap
            placed[at - 1] = record[0]
    return placed[margin:-margin]


def _lights(header: Header) -> Lights:
    with suppress(InputError):  # a faulty annotation must not stop the signal from being scored
        if annotations_mention(header, MENTION):
            return find_lights(read_annotations(header), duration_s(header))
    return Lights()
