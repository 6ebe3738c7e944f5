"""Recognises recordings, and opens their leads or all their channels with the right reader.

A prepared night is already cut into epochs. It is an `.npz` with `x` (epochs × samples), `y` (0 to 4) and `fs`.
"""

import functools
import os
import re
from collections import defaultdict
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.archives import read_npz
from sleepfc_jax.formats.files.folders import Names, index_of
from sleepfc_jax.formats.files.tables import normalise
from sleepfc_jax.formats.recordings.annotations import Annotation
from sleepfc_jax.formats.recordings.channels import by_suitability, choose_lead, find_channel
from sleepfc_jax.formats.recordings.edf import lazy_samples, read_annotations, read_recording
from sleepfc_jax.formats.recordings.edf_header import RECORDING_SUFFIXES, has_signals, is_edf, read_header
from sleepfc_jax.formats.recordings.mne_files import (
    from_raw,
    is_voltage,
    needs_mne,
    open_raw,
    raw_annotations,
    read_picks,
    usable_labels,
)
from sleepfc_jax.formats.recordings.recording import (
    LazySamples,
    Recording,
    Samples,
    exact_rate,
    from_array,
    microvolts_per,
)
from sleepfc_jax.stages import EPOCH_S

_REMEDY = "Save one night with x (epochs × samples), y (one stage per epoch, from 0 to 4) and fs (Hz)."


def open_recording(
    path: Path, *, channel: str | None = None, unit: str | None = None, prefer: str | None = None
) -> Recording:
    if is_prepared(path):
        return read_prepared_signal(path, channel=channel, unit=unit)
    if needs_mne(path):
        return from_raw(open_raw(path), str(path), channel=channel, prefer=prefer, unit=unit)
    files = _channel_files(path)
    if (wanted := channel or prefer) and len(files) > 1 and (channel or _is_main(path, files)):
        with suppress(InputError):  # the file itself then says that it lacks the channel
            path = list(files.values())[find_channel(path, list(files), wanted).channel]
            channel = None if wanted.startswith("#") else channel
    return read_recording(path, channel=channel, unit=unit, prefer=prefer)


def other_channels(path: Path) -> list[Path]:
    """A headband may write a file for each channel. The file of the best lead is then the main file of these others."""
    files = _channel_files(path)
    return [each for each in files.values() if each != path] if len(files) > 1 and _is_main(path, files) else []


def _channel_files(path: Path) -> dict[str, Path]:
    """By label, the files that are named alike but for their one channel, and that start and end together."""
    if not (own := _as_channel_file(path)):
        return {}
    by_word = index_of(path.parent, _edf_names_by_word)
    # Every name has the empty word. The intersection starts from the rarest word, so it takes little time.
    having = sorted((by_word.get(word, set()) for word in ("", *own[1][0].split())), key=len)
    others = map(path.with_name, sorted(having[0].intersection(*having[1:])))
    return {found[0]: each for each in others if (found := _as_channel_file(each)) and found[1] == own[1]}


def _edf_names_by_word(names: Names) -> dict[str, set[str]]:
    by_word = defaultdict(set)
    for path in map(Path, names):
        if path.suffix.lower() in (".edf", ".bdf"):
            for word in ("", *normalise(path.stem).split()):
                by_word[word].add(path.name)
    return by_word


def _as_channel_file(path: Path) -> tuple[str, tuple[Any, ...]] | None:
    """Returns its label, and what it must share with the night's other files."""
    with suppress(InputError, OSError, ValueError):
        if path.suffix.lower() in (".edf", ".bdf"):
            [signal] = (header := read_header(path)).channels
            rest, found = re.subn(rf"\b{re.escape(normalise(signal.label))}\b", "", normalise(path.stem))
            if found and normalise(signal.label):
                return signal.label, (
                    rest.strip(),
                    header.start_date,
                    header.start_time,
                    header.records * header.record_s,
                )
    return None


def _is_main(path: Path, files: dict[str, Path]) -> bool:
    with suppress(InputError):
        return files[list(files)[find_channel(path, list(files), choose_lead(path, list(files))).channel]] == path
    return False


def open_for_times(path: Path) -> Recording:
    """Opens a recording for its start, length and lights, which any channel can give."""
    try:
        return open_recording(path)
    except InputError:
        return open_recording(path, channel="#1")


def channel_labels(path: Path) -> list[str]:
    """Returns the labels of the channels that can be read."""
    if is_prepared(path):
        return []
    if needs_mne(path):
        return list(open_raw(path).ch_names)
    headers = map(read_header, [path, *other_channels(path)])
    return [signal.label for header in headers for signal in header.channels if signal.is_calibrated]


def is_recording(path: Path) -> bool:
    """A damaged recording counts too, so that it is reported and not skipped."""
    named_so = path.name.lower().removesuffix(".gz").endswith(RECORDING_SUFFIXES)
    try:
        return has_signals(path) if is_edf(path) else named_so or is_prepared(path) or needs_mne(path)
    except (InputError, OSError):
        return named_so


class Channel(NamedTuple):
    label: str
    rate_hz: float
    samples: Samples
    """NaN where nothing was recorded."""
    in_microvolts: bool
    unit: str = ""
    """As the file states it."""
    type: str = ""
    """MNE's, such as `eog`, or `bad` if the user has marked it so."""


def open_channels(path: Path) -> list[Channel]:
    """A channel is in µV if its unit is a voltage, and otherwise as it is stored."""
    if is_prepared(path):
        return []
    if needs_mne(path):
        return raw_channels(open_raw(path), str(path))
    return [
        Channel(
            signal.label,
            float(header.rate_hz(signal)),
            lazy_samples(header, [signal], None),
            microvolts_per(signal.unit) is not None,
            signal.unit,
        )
        for header in map(read_header, [path, *other_channels(path)])
        for signal in header.channels
        if signal.is_calibrated and not signal.is_hypnogram  # a blind review must not show it
    ]


def raw_channels(raw: Any, source: str) -> list[Channel]:
    def channel(i: int, label: str, kind: str) -> Channel:
        unit, kind = "V" if is_voltage(raw, i) else "", "bad" if label in raw.info["bads"] else kind
        samples = LazySamples(int(raw.n_times), functools.partial(read_picks, raw, source, [i], unit or "uV"))
        return Channel(label, float(raw.info["sfreq"]), samples, bool(unit), unit, kind)

    return list(map(channel, range(len(raw.ch_names)), raw.ch_names, raw.get_channel_types()))


def open_annotations(path: Path) -> list[Annotation]:
    if is_prepared(path):
        return []
    return (
        raw_annotations((raw := open_raw(path)).annotations, raw)
        if needs_mne(path)
        else read_annotations(read_header(path))
    )


def read_lead(
    source: Any, *, channel: str | None, prefer: str | None, unit: str | None, rate_hz: float | None
) -> Recording:
    is_file, is_raw = isinstance(source, str | os.PathLike), hasattr(source, "ch_names")
    if (rate_hz is None) != (is_file or is_raw):
        raise InputError(
            "rate_hz", "an array needs it, but a file or a Raw has its own rate", "Give it with an array only."
        )
    if is_file:
        return open_recording(Path(source), channel=channel, unit=unit, prefer=prefer)
    if is_raw:
        return from_raw(source, "the Raw", channel=channel, prefer=prefer, unit=unit)
    return from_array(source, exact_rate(rate_hz), unit=unit, channel=channel or "")


def eeg_leads(source: Any, prefer: str | None = None) -> list[str]:
    """Names the EEG leads of a file or a Raw, starting with the most suitable. An array has none."""
    if isinstance(source, str | os.PathLike) and needs_mne(Path(source)):
        source = open_raw(Path(source))
    if isinstance(source, str | os.PathLike):
        labels = channel_labels(Path(source))
    else:
        labels = usable_labels(source) if hasattr(source, "ch_names") else []
    return by_suitability(labels, prefer)


def is_prepared(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def read_prepared_signal(path: Path, *, channel: str | None = None, unit: str | None = None) -> Recording:
    arrays = read_npz(path, remedy=_REMEDY, only=("x", "fs"))
    if len(arrays) < 2 or arrays["fs"].size != 1 or any(a.dtype.kind not in "iuf" for a in arrays.values()):
        raise InputError(path, "it lacks x or fs, or they are not numbers", _REMEDY)
    x, rate_hz = arrays["x"], float(arrays["fs"].item())
    if x.ndim not in (2, 3) or sorted(x.shape[1:]) not in ([rate_hz * EPOCH_S], [1, rate_hz * EPOCH_S]):
        raise InputError(path, f"x has shape {x.shape}, not one channel in 30 s epochs at {rate_hz:g} Hz", _REMEDY)
    if (label := _prepared_label(path)) and channel:
        find_channel(path, [label], channel)  # it refuses another lead
    return from_array(x.ravel(), Fraction(x.size, len(x) * EPOCH_S or 1), unit=unit, source=str(path), channel=label)


def _prepared_label(path: Path) -> str:
    with suppress(InputError):  # a pickled name is never loaded
        label = read_npz(path, remedy=_REMEDY, only=("ch_label",)).get("ch_label")
        if label is not None and label.size == 1 and label.dtype.kind in "US":
            return (text.decode("latin-1") if isinstance(text := label.item(), bytes) else str(text)).strip()
    return ""


def read_prepared_labels(path: Path) -> list[str]:
    y = read_npz(path, remedy=_REMEDY, only=("y",)).get("y")
    if y is None or np.squeeze(y).ndim > 1:
        raise InputError(path, "it lacks y, or y is not a list", _REMEDY)
    return [str(label) for label in y.ravel()]
