"""Describes a file for `sleepfc inspect`."""

import logging
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.alignment import align
from sleepfc_jax.formats.hypnograms.entries import NoStagesError
from sleepfc_jax.formats.hypnograms.options import DEFAULT_OPTIONS, HypnogramOptions
from sleepfc_jax.formats.hypnograms.reader import read_hypnogram
from sleepfc_jax.formats.hypnograms.times import clock_text
from sleepfc_jax.formats.recordings.edf import duration_s, read_signal
from sleepfc_jax.formats.recordings.edf_header import Header, Signal, read_header
from sleepfc_jax.formats.recordings.input_channels import channels_of, find_others
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.recordings.mne_files import needs_mne, open_raw
from sleepfc_jax.formats.recordings.opening import (
    is_prepared,
    is_recording,
    open_for_times,
    open_recording,
    read_prepared_signal,
)
from sleepfc_jax.formats.recordings.recording import BLOCK, microvolts_per
from sleepfc_jax.formats.stored.model_file import read_model
from sleepfc_jax.preprocessing.pipeline import AS_RECORDED, preprocess
from sleepfc_jax.stages import STAGES, UNSCORED, Stages, count_stages, stage_names

log = logging.getLogger(__name__)


def describe_file(
    path: Path, options: HypnogramOptions = DEFAULT_OPTIONS, recording: Path | None = None
) -> dict[str, Any]:
    """With a recording, the file is a hypnogram, and is described as it lines up with that recording."""
    if path.is_dir():
        remedy = f"For a dataset, use `sleepfc inspect --config custom --config.data.dir={path}`."
        raise InputError(path, "it is a folder", remedy)
    if recording:
        description = _aligned(path, options, recording)
    elif is_prepared(path):
        description = _prepared_night(path, options) if _has_member(path, "x.npy") else _model(path)
    elif needs_mne(path):
        description = _recording(path, _mne_signals(path), options)
    elif is_recording(path):
        description = _recording(path, _edf_signals(read_header(path)), options)
    else:
        description = _hypnogram(path, options)
    for warning in description.get("warnings", ()):
        log.warning("%s: %s", path, warning)
    return description


def _recording(path: Path, signals: dict[str, Any], options: HypnogramOptions) -> dict[str, Any]:
    description, warnings = {"kind": "recording", "default_lead": None} | signals, list(signals["warnings"])
    try:
        eeg = open_recording(path)
        description |= {"default_lead": eeg.channel, "lights_off_s": eeg.lights.off_s, "lights_on_s": eeg.lights.on_s}
        found = find_others(channels_of(path), Inputs.parse("eeg,eog,eog,emg"), eeg.channel)
        labels = [channel.label if channel else None for channel in found]
        description |= {"eog": list(filter(None, labels[:2])), "emg": list(filter(None, labels[2:]))}
        warnings += preprocess(eeg, AS_RECORDED).warnings
    except InputError as error:
        warnings.append(f"it has no default lead, because {error.args[1]}")
    try:
        description["stages"] = stage_names(read_hypnogram(path, options).stages)
    except NoStagesError:
        pass
    except InputError as error:
        warnings.append(f"its annotations can't be used as a hypnogram ({error.args[1]})")
    return description | {"warnings": list(dict.fromkeys(warnings))}


def _edf_signals(header: Header) -> dict[str, Any]:
    return {
        "duration_s": duration_s(header),
        "start_date": header.start_date and header.start_date.isoformat(),
        "start_time": header.start_time and header.start_time.isoformat(),
        "simulated": header.simulated,
        "channels": [_channel(header, signal) for signal in header.channels],
        "warnings": header.warnings,
    }


def _channel(header: Header, signal: Signal) -> dict[str, Any]:
    scale, rms = microvolts_per(signal.unit), None
    if signal.is_calibrated and header.records:
        step = max(1, BLOCK // signal.samples)
        blocks = (read_signal(header, signal, i, min(i + step, header.records)) for i in range(0, header.records, step))
        rms = math.sqrt(sum(map(_sum_of_squares, blocks)) / (header.records * signal.samples)) * (scale or 1)
    unit = signal.unit if scale is None else "uV"
    return {"label": signal.label, "rate_hz": float(header.rate_hz(signal)), "unit": unit, "rms": rms}


def _mne_signals(path: Path) -> dict[str, Any]:
    raw = open_raw(path)
    rate_hz, start = float(raw.info["sfreq"]), raw.info["meas_date"]
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return {
        "duration_s": float(raw.n_times / rate_hz),
        "start_date": start and start.date().isoformat(),
        "start_time": start and start.time().isoformat("seconds"),
        "simulated": False,
        "channels": [{"label": label, "rate_hz": rate_hz, "type": kind} for label, kind in kinds],
        "warnings": (),
    }


def _hypnogram(path: Path, options: HypnogramOptions) -> dict[str, Any]:
    hypnogram = read_hypnogram(path, options)
    start_s = hypnogram.origin_s if hypnogram.timing == "clock" else hypnogram.unused_start_s
    start = clock_text(start_s) if start_s is not None else hypnogram.start_time and hypnogram.start_time.isoformat()
    facts = {"start_time": start, "classes": hypnogram.scale.classes, "warnings": hypnogram.warnings_without_recording}
    return _stages(hypnogram.stages, hypnogram.timing) | facts


def _aligned(path: Path, options: HypnogramOptions, recording: Path) -> dict[str, Any]:
    hypnogram = read_hypnogram(path, options)
    aligned = align(hypnogram, open_for_times(recording))
    return _stages(aligned.stages, hypnogram.timing) | {
        "scored_outside_min": round(aligned.outside_s / 60, 2),
        "unscored_share": round(float(np.mean(aligned.stages == UNSCORED)), 4),
        "warnings": hypnogram.model_warnings + aligned.warnings,
    }


def _stages(stages: Stages, timing: str) -> dict[str, Any]:
    counts = dict(zip(STAGES, count_stages(stages).tolist(), strict=True)) | {"?": int(np.sum(stages == UNSCORED))}
    return {
        "kind": "hypnogram",
        "epochs": len(stages),
        "placed_by": timing,
        "counts": counts,
        "stages": stage_names(stages),
    }


def _prepared_night(path: Path, options: HypnogramOptions) -> dict[str, Any]:
    night = read_prepared_signal(path)
    rms = math.sqrt(_sum_of_squares(np.nan_to_num(night.samples[:])) / len(night.samples))
    channel = {"label": "x", "rate_hz": float(night.rate_hz), "unit": "", "rms": rms}
    signal = {"duration_s": night.duration_s, "start_time": None, "channels": [channel]}
    return (_hypnogram(path, options) if _has_member(path, "y.npy") else {}) | {"kind": "prepared night"} | signal


def _model(path: Path) -> dict[str, Any]:
    model = read_model(path)
    return {"kind": "model", "parameters": model.parameters} | model.description


def _sum_of_squares(samples: np.ndarray) -> float:
    return float(np.square(samples, dtype=np.float64).sum())


def _has_member(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return name in archive.namelist()
    except Exception:  # the reader that opens the file next will report the error
        return False
