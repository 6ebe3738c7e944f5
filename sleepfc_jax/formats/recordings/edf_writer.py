"""Writes EDF+ through pyedflib, or through edfio on the versions of Python that pyedflib has no wheels for."""

import datetime as dt
import importlib.util
import shutil
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.errors import FULL_TEMPORARY_FOLDER, InputError
from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.recordings.annotations import Annotation
from sleepfc_jax.formats.recordings.edf import read_annotations
from sleepfc_jax.formats.recordings.edf_header import read_header

UNKNOWN_DATE = dt.date(1985, 1, 1)
"""The first that EDF can hold."""
_RECORDING_FIELD = range(88, 168)
_RANGE_UV = 800
_RANGE_DIGITAL = 32767
_EDFLIB = threading.Lock()  # pyedflib's table of open files is global


class _Content(NamedTuple):
    signals: Mapping[str, NDArray[np.int16]]
    rate_hz: int
    annotations: Sequence[Annotation]
    start: dt.datetime
    equipment: str

    def rate_of(self, label: str) -> int:
        return self.rate_hz * len(self.signals[label]) // len(next(iter(self.signals.values())))


def write_signals(
    path: Path, signals: Mapping[str, NDArray[np.floating]], *, rate_hz: int, start: dt.datetime, equipment: str
) -> None:
    """Writes channels in microvolts. They last equally long, and `rate_hz` is the first one's."""
    _write(path, _Content({label: _digitise(x) for label, x in signals.items()}, rate_hz, (), start, equipment))


def write_annotations(path: Path, annotations: Sequence[Annotation], *, start: dt.datetime, equipment: str) -> None:
    _write(path, _Content({}, 0, annotations, start, equipment))


def _digitise(microvolts: NDArray[np.floating]) -> NDArray[np.int16]:
    """Converts to 16-bit samples, rounding towards zero as pyedflib does, so both libraries write the same values."""
    step = _RANGE_UV / _RANGE_DIGITAL
    return (np.clip(microvolts, -_RANGE_UV, _RANGE_UV, dtype=np.float64) / step).astype(np.int16)


def _write(path: Path, content: _Content) -> None:
    write = _with_pyedflib if importlib.util.find_spec("pyedflib") else _with_edfio
    with atomic_path(path) as draft:
        try:
            write(draft, content)
        except _CutShortError as error:
            cause = f"it could not be written whole in the temporary folder {tempfile.gettempdir()}"
            raise InputError(path, cause, FULL_TEMPORARY_FOLDER) from error
        if content.start.date() == UNKNOWN_DATE:
            _withhold_date(draft)


def _withhold_date(path: Path) -> None:
    """EDF+ has `Startdate X` for an unknown date, which pyedflib can't write."""
    with path.open("rb+") as file:
        file.seek(_RECORDING_FIELD.start)
        field = file.read(len(_RECORDING_FIELD)).replace(b"01-JAN-1985", b"X")
        file.seek(_RECORDING_FIELD.start)
        file.write(field.ljust(len(_RECORDING_FIELD)))


class _CutShortError(Exception):
    """pyedflib says nothing if its disk is full."""


def _with_pyedflib(path: Path, content: _Content) -> None:
    import pyedflib

    header: dict[str, Any] = {"dimension": "uV"}
    header |= {"physical_min": -_RANGE_UV, "physical_max": _RANGE_UV}
    header |= {"digital_min": -_RANGE_DIGITAL, "digital_max": _RANGE_DIGITAL}
    # pyedflib can't open every path that Python can, so it writes to a temporary file with a simple name.
    with ExitStack() as stack:
        try:
            plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), "draft.edf")
            with _EDFLIB, pyedflib.EdfWriter(str(plain), len(content.signals), pyedflib.FILETYPE_EDFPLUS) as writer:
                writer.setStartdatetime(content.start)
                writer.setEquipment(content.equipment)
                if content.signals:
                    writer.setSignalHeaders(
                        [
                            header | {"label": label, "sample_frequency": content.rate_of(label)}
                            for label in content.signals
                        ]
                    )
                    writer.writeSamples([x.astype(np.int32) for x in content.signals.values()], digital=True)
                for onset_s, duration_s, text in content.annotations:
                    writer.writeAnnotation(onset_s, -1 if duration_s is None else duration_s, text)
            written = read_header(plain)
            samples = written.records * sum(signal.samples for signal in written.channels)
            has_all = len(read_annotations(written)) == len(content.annotations)
        except (InputError, OSError) as error:
            raise _CutShortError from error
        if written.warnings or not has_all or samples < sum(map(len, content.signals.values())):
            raise _CutShortError
        shutil.copyfile(plain, path)


def _with_edfio(path: Path, content: _Content) -> None:
    import edfio

    signals = [
        edfio.EdfSignal(
            samples.astype(np.float64) * (_RANGE_UV / _RANGE_DIGITAL),
            content.rate_of(label),
            label=label,
            physical_dimension="uV",
            physical_range=(-_RANGE_UV, _RANGE_UV),
            digital_range=(-_RANGE_DIGITAL, _RANGE_DIGITAL),
        )
        for label, samples in content.signals.items()
    ]
    edfio.Edf(
        signals,
        recording=edfio.Recording(startdate=content.start.date(), equipment_code=content.equipment),
        starttime=content.start.time(),
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in content.annotations],
    ).write(path)
