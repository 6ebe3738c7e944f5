"""Describes a file for `sleepfc inspect`."""

import contextlib
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.edf import duration_s, read_signal
from sleepfc_jax.formats.edf_header import RECORDING_SUFFIXES, Header, Signal, is_edf, read_header
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.model_file import read_model
from sleepfc_jax.formats.prepared_night import is_prepared, read_prepared_signal
from sleepfc_jax.formats.recording import read_recording
from sleepfc_jax.formats.units import microvolts_per
from sleepfc_jax.stages import STAGES, UNSCORED, count_stages, stage_names

log = logging.getLogger(__name__)


def describe_file(path: Path, *, codes: str | None = None) -> dict[str, Any]:
    if path.is_dir():
        remedy = f"For a dataset, use `sleepfc inspect --config custom --config.data.dir={path}`."
        raise InputError(path, "it is a folder", remedy)
    if is_prepared(path):
        description = _prepared_night(path, codes) if _has_member(path, "x.npy") else _model(path)
    elif path.suffix.lower() in RECORDING_SUFFIXES or (path.is_file() and is_edf(path)):
        header = read_header(path)
        description = _recording(header, codes) if header.channels else _hypnogram(path, codes)
    else:
        description = _hypnogram(path, codes)
    for warning in description.get("warnings", ()):
        log.warning("%s: %s", path, warning)
    return description


def _recording(header: Header, codes: str | None) -> dict[str, Any]:
    lead, own_stages, warnings = None, {}, list(header.warnings)
    with contextlib.suppress(InputError):
        eeg = read_recording(header.path)
        lead = eeg.channel
        warnings += filter(None, [eeg.unit_warning])
    try:
        own_stages = {"stages": stage_names(read_hypnogram(header.path, codes=codes).stages)}
    except NoStagesError:
        pass
    except InputError as error:
        warnings.append(f"its annotations can't be used as a hypnogram ({error.args[1]})")
    return {
        "kind": "recording",
        "duration_s": duration_s(header),
        "start_date": header.start_date and header.start_date.isoformat(),
        "start_time": header.start_time and header.start_time.isoformat(),
        "simulated": header.simulated,
        "default_lead": lead,
        "channels": [_channel(header, signal) for signal in header.channels],
        "warnings": warnings,
    } | own_stages


def _channel(header: Header, signal: Signal) -> dict[str, Any]:
    scale, rms = microvolts_per(signal.unit), None
    if signal.is_calibrated and header.records:
        rms = _rms(read_signal(header, signal)) * (scale or 1)
    unit = signal.unit if scale is None else "uV"
    return {"label": signal.label, "rate_hz": float(header.rate_hz(signal)), "unit": unit, "rms": rms}


def _hypnogram(path: Path, codes: str | None) -> dict[str, Any]:
    hypnogram = read_hypnogram(path, codes=codes)
    stages = hypnogram.stages
    counts = dict(zip(STAGES, count_stages(stages).tolist(), strict=True)) | {"?": int(np.sum(stages == UNSCORED))}
    return {
        "kind": "hypnogram",
        "epochs": len(stages),
        "placed_by": hypnogram.timing,
        "counts": counts,
        "stages": stage_names(stages),
        "warnings": hypnogram.all_warnings,
    }


def _prepared_night(path: Path, codes: str | None) -> dict[str, Any]:
    night = read_prepared_signal(path)
    channel = {"label": "x", "rate_hz": float(night.rate_hz), "unit": "", "rms": _rms(np.nan_to_num(night.samples))}
    signal = {"duration_s": float(len(night.samples) / night.rate_hz), "start_time": None, "channels": [channel]}
    return (_hypnogram(path, codes) if _has_member(path, "y.npy") else {}) | {"kind": "prepared night"} | signal


def _model(path: Path) -> dict[str, Any]:
    model = read_model(path)
    return {"kind": "model", "parameters": model.parameters} | model.description


def _rms(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(samples, dtype=np.float64))))


def _has_member(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return name in archive.namelist()
    except Exception:  # the reader that opens the file next will report the error
        return False
