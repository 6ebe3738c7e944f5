"""A disk cache of prepared nights. The key depends on the files and the settings, so any change makes a new entry."""

import contextlib
import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from ml_collections import ConfigDict

from sleepfc_jax.data.labelled_night import SAMPLE, LabelledNight, kept_epochs
from sleepfc_jax.data.sources import Source, read_labels
from sleepfc_jax.errors import InputError, explaining_memory
from sleepfc_jax.formats.files.atomic import atomic_path, write_json
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.recordings.channels import eeg_labels, same_lead
from sleepfc_jax.formats.recordings.opening import channel_labels, open_recording
from sleepfc_jax.preprocessing.pipeline import Preprocessing, preprocess
from sleepfc_jax.preprocessing.quality import flag_epochs
from sleepfc_jax.stages import EPOCH_SAMPLES, UNSCORED, Stages, stage_codes, stage_names
from sleepfc_jax.version import __version__

_ENTRY_VERSION = 2
"""Raise it when entries gain a field, or when the same file would be prepared differently."""


def cache_folder(data: ConfigDict) -> Path:
    return Path(data.cache_dir).expanduser() if data.cache_dir else platformdirs.user_cache_path("sleepfc-jax")


@dataclasses.dataclass(frozen=True)
class Cache:
    folder: Path
    preprocessing: Preprocessing
    options: HypnogramOptions
    channel: str = ""
    unit: str = ""
    wake_margin: int | None = None
    drop_last: int = 0
    reviewed_only: bool = False

    def night(self, source: Source) -> LabelledNight:
        """Returns the trimmed night, and prepares it first if it is not in the cache."""
        signal_file = self.folder / f"{self._key(source)}.f32"
        with explaining_memory(source.recording):
            entry = _read_entry(signal_file) or self._prepare(source, signal_file)
        stages = stage_codes(entry["stages"].split())
        kept = self._kept(source, stages)
        checked = stage_codes(entry["checked"].split())[kept] if entry.get("checked") else None
        return LabelledNight(
            source.name,
            source.subject,
            entry["channel"],
            entry["simulated"],
            entry["digest"],
            # The model's stages still decide the trimming, so that the reviewer's epochs keep their context.
            checked if self.reviewed_only and checked is not None else stages[kept],
            signal_file,
            first=kept.start,
            lead_in=0 if self.preprocessing.legacy_trimming else kept.start,
            hypnogram_shift=source.options(self.options).hypnogram_shift,
            model_labelled=entry["model_labelled"],
            warnings=tuple(entry["warnings"]),
            checked=checked,
            partly_reviewed=checked is not None and not np.array_equal(checked, stages[kept]),
            amplitude_uv=entry["amplitude_uv"],
        )

    def _kept(self, source: Source, stages: Stages) -> slice:
        kept = kept_epochs(stages, wake_margin=self.wake_margin, drop_last=self.drop_last)
        if kept.start == kept.stop:
            cause = f"none of its {len(stages)} epochs is both scored and kept (data.drop_last is {self.drop_last})"
            raise InputError(source.recording, cause, "Take it out of the dataset.")
        return kept

    def _key(self, source: Source) -> str:
        # The status change time (ctime) reveals an edit even if the modification time was restored.
        stats = [(path.resolve(), path.stat()) for path in source.files]
        files = [(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats]
        reading = source.channel or self.channel, self.unit, source.options(self.options), source.is_listed
        settings = __version__, _ENTRY_VERSION, reading, self.preprocessing, self.wake_margin, self.drop_last
        return hashlib.sha256(ascii((files, settings)).encode()).hexdigest()[:32]

    def _prepare(self, source: Source, signal_file: Path) -> dict[str, Any]:
        recording = open_recording(source.recording, channel=source.channel or self.channel, unit=self.unit)
        stages, label_warnings, model_labelled, checked = read_labels(source, recording, self.options)
        stages[flag_epochs(recording) == "gap"] = UNSCORED
        kept = self._kept(source, stages)
        measured_on = slice(None) if self.preprocessing.legacy_trimming else kept
        epochs, flags, warnings, amplitude_uv = preprocess(recording, self.preprocessing, measured_on)
        if (flat := np.mean(flags[kept] == "flat")) > 0.1:
            warnings.append(f"{flat:.0%} of its epochs are flat")
        entry = {
            "channel": recording.channel,
            "simulated": recording.simulated,
            "digest": recording.digest,
            "amplitude_uv": amplitude_uv,
            "stages": " ".join(stage_names(stages)),
            "model_labelled": model_labelled,
            "checked": None
            if checked is None
            else " ".join(stage_names(np.where(stages == UNSCORED, stages, checked))),
            "warnings": warnings + label_warnings,
        }
        with atomic_path(signal_file) as draft, draft.open("wb") as file:
            file.write(np.ascontiguousarray(epochs, SAMPLE).data)
        write_json(signal_file.with_suffix(".json"), entry)
        return entry


def _read_entry(signal_file: Path) -> dict[str, Any] | None:
    """Returns the cache entry, or None if it is missing or damaged and must be made again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        entry: dict[str, Any] = json.loads(signal_file.with_suffix(".json").read_bytes())
        if signal_file.stat().st_size == len(entry["stages"].split()) * EPOCH_SAMPLES * SAMPLE.itemsize:
            return entry
    return None


def with_extra_leads(night: LabelledNight, source: Source, cache: Cache, wanted: str) -> LabelledNight:
    """`wanted` is the field `data.extra_channels`: "all", or names with commas between them."""
    if wanted.strip().lower() == "all":
        names = eeg_labels(channel_labels(source.recording))
    else:
        names = list(filter(None, map(str.strip, wanted.split(","))))
    # One signal can be named in several ways, and must be used only once.
    leads = {night.digest: night}
    for name in names:
        if night.channel and not same_lead(name, night.channel):
            try:
                lead = cache.night(source._replace(channel=name))
            except InputError as error:
                file, cause, _ = error.args
                raise InputError(file, cause, f"List the leads in data.extra_channels, without {name!r}.") from error
            leads.setdefault(lead.digest, lead)
    return dataclasses.replace(night, extra_leads=tuple(leads.values())[1:])
