"""A disk cache of prepared nights. A key depends on the files, the settings and the code that make its entry."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from ml_collections import ConfigDict
from numpy.typing import NDArray

from sleepfc_jax.data.cache_expiry import delete_unused, mark_in_use
from sleepfc_jax.data.epochs import SAMPLE
from sleepfc_jax.data.labelled_night import CachedInput, LabelledNight, kept_epochs
from sleepfc_jax.errors import InputError, explaining_memory
from sleepfc_jax.formats.files.atomic import atomic_path, write_json
from sleepfc_jax.formats.files.shared_disk import exists, with_retries
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.hypnograms.sidecars import sidecars
from sleepfc_jax.formats.recordings.channels import eeg_labels, same_lead
from sleepfc_jax.formats.recordings.input_channels import as_recording, channels_of, find_others, no_channel_remedy
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.recordings.mne_files import companions
from sleepfc_jax.formats.recordings.opening import Channel, channel_labels, open_recording, other_channels
from sleepfc_jax.nights.layers import Source, read_stages
from sleepfc_jax.nights.night import Night
from sleepfc_jax.preprocessing.other_inputs import check_input, prepare_input
from sleepfc_jax.preprocessing.pipeline import Preprocessing, preprocess
from sleepfc_jax.preprocessing.quality import Fidelity
from sleepfc_jax.stages import EPOCH_SAMPLES, UNSCORED, Stages, stage_codes, stage_names
from sleepfc_jax.system.source_code import code_hash


def cache_folder(data: ConfigDict) -> Path:
    return Path(data.cache_dir).expanduser() if data.cache_dir else platformdirs.user_cache_path("sleepfc-jax")


@contextlib.contextmanager
def explaining_cache(data: ConfigDict) -> Iterator[None]:
    """The user did not name the cache's folder, and so would not know its path in an error."""
    try:
        yield
    except OSError as error:
        folder, path = cache_folder(data), Path(error.filename or "")
        if not (error.filename and (path.is_relative_to(folder) or folder.is_relative_to(path))):
            raise
        remedy = "Give --config.data.cache_dir a folder that you can write to, and that has room."
        raise InputError(folder, f"the cache of prepared nights can't be written ({error.strerror})", remedy) from error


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
    keep_non_eeg: bool = False
    prefer: str | None = None
    code: str = dataclasses.field(default_factory=lambda: f"{code_hash(Path(__file__))} {np.__version__}")
    """After an upgrade, an entry may hold what an older reader got wrong. A version number need not have changed."""

    def night(self, source: Night) -> LabelledNight:
        """Returns the trimmed night, and prepares it first if it is not in the cache."""
        assert source.recording
        signal_file = self.folder / f"{self._key(source, source.recording)}.f32"
        mark_in_use(signal_file)
        with explaining_memory(source.recording):
            entry = _read_entry(signal_file) or self._prepare(source, source.recording, signal_file)
        stages = stage_codes(entry["stages"].split())
        kept = self._kept(source, stages)
        checked = stage_codes(entry["checked"].split())[kept] if entry.get("checked") else None
        night = LabelledNight(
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
            fidelity=Fidelity(*entry["fidelity"]),
        )
        return night if self.keep_non_eeg else night.flagged(np.array(entry["flags"])[kept])

    def with_inputs(self, night: LabelledNight, source: Night, inputs: Inputs) -> LabelledNight:
        """Adds the model's other inputs. Each is cached by itself, so that configs with other inputs can share it."""
        if not (inputs.others and (path := source.recording)):
            return night
        channels, others, warnings = channels_of(path), [], list(night.warnings)
        kept, counted = slice(night.first, night.first + len(night)), night.signal.usable & (night.stages != UNSCORED)
        for wanted, channel in zip(inputs.others, find_others(channels, inputs, night.channel, self.unit), strict=True):
            other, dead = CachedInput(), 1.0
            if channel:
                with explaining_memory(path):
                    other, is_dead = self._other(source, path, channel, wanted.kind, night)
                dead = np.sum(is_dead[kept] & counted) / max(1, counted.sum())
            remedy = no_channel_remedy([each.label for each in channels], wanted.kind, "--config.data.inputs=eeg,")
            warnings += check_input(
                path, wanted, other.channel, dead, may_be_missing=inputs.may_be_missing, remedy=remedy
            )
            others.append(other if dead < 1 else CachedInput())
        extra_leads = tuple(
            self.with_inputs(lead, source, inputs)
            for lead in night.extra_leads
            if not any(same_lead(lead.channel, each.label) for each in inputs.others if each.label)
        )
        added: dict[str, Any] = {"others": tuple(others), "position": inputs.position}
        return dataclasses.replace(night, warnings=tuple(warnings), extra_leads=extra_leads, **added)

    def _other(
        self, source: Night, path: Path, channel: Channel, kind: str, night: LabelledNight
    ) -> tuple[CachedInput, NDArray[np.bool_]]:
        """Also returns the epochs in which it is dead."""
        kept, length = slice(night.first, night.first + len(night)), night.recorded_epochs
        eeg_uv = night.amplitude_uv if kind == "eog" else None
        own = dataclasses.replace(source, channel=ascii((kind, channel.label, kept, length, eeg_uv)))
        mark_in_use(signal_file := self.folder / f"{self._key(own, path)}.f32")
        if not (entry := _read_entry(signal_file)):
            recording = as_recording(channel, path, length)
            epochs, dead = prepare_input(
                recording, kind, self.preprocessing, kept, eeg_uv=eeg_uv, detect_non_eeg=not self.keep_non_eeg
            )
            entry = {"epochs": len(epochs), "digest": recording.digest, "dead": np.flatnonzero(dead).tolist()}
            _write_entry(signal_file, epochs, entry)
        is_dead = np.isin(np.arange(length), entry["dead"])
        return CachedInput(channel.label, signal_file, entry["digest"]), is_dead

    def _kept(self, source: Night, stages: Stages) -> slice:
        kept = kept_epochs(stages, wake_margin=self.wake_margin, drop_last=self.drop_last)
        if kept.start == kept.stop:
            cause = f"none of its {len(stages)} epochs is both scored and kept (data.drop_last is {self.drop_last})"
            raise InputError(source.recording, cause, "Take it out of the dataset.")
        return kept

    def _key(self, source: Night, recording: Path) -> str:
        # The status change time (ctime) reveals an edit even if the modification time was restored.
        beside = [sidecar for path in source.files for sidecar in sidecars(path)]
        paths = [recording, *companions(recording), *other_channels(recording), *source.files, *source.foreign, *beside]
        stats = [(path.resolve(), path.stat()) for path in paths]
        files = [(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats]
        reading = source.channel or self.channel, self.prefer, self.unit, source.options(self.options), source.hypnogram
        settings = self.code, source.reads_annotations, reading, self.preprocessing, self.wake_margin, self.drop_last
        return hashlib.sha256(ascii((files, settings, self.keep_non_eeg)).encode()).hexdigest()[:32]

    def _prepare(self, source: Night, path: Path, signal_file: Path) -> dict[str, Any]:
        recording = open_recording(path, channel=source.channel or self.channel, unit=self.unit, prefer=self.prefer)
        layer = read_stages(source, recording, self.options)
        layer.scale.require_five_stages(layer.files[-1])
        stages, by_model = layer.stages, layer.sources == Source.MODEL

        def keep(flags: NDArray[np.str_]) -> slice:
            kept = self._kept(source, np.where(flags == "gap", UNSCORED, stages))
            return slice(None) if self.preprocessing.legacy_trimming else kept

        detect_non_eeg = not self.keep_non_eeg
        epochs, flags, warnings, amplitude_uv, fidelity = preprocess(
            recording, self.preprocessing, keep, detect_non_eeg=detect_non_eeg
        )
        stages[flags == "gap"] = UNSCORED
        kept = self._kept(source, stages)
        if (flat := np.mean(flags[kept] == "flat")) > 0.1:
            warnings.append(f"{flat:.0%} of its epochs are flat")
        entry = {
            "channel": recording.channel,
            "simulated": recording.simulated,
            "digest": recording.digest,
            "amplitude_uv": amplitude_uv,
            "fidelity": fidelity,
            "flags": flags.tolist(),
            "stages": " ".join(stage_names(stages)),
            "model_labelled": bool(by_model.all()) and not layer.is_reviewed,
            "checked": " ".join(stage_names(np.where(by_model, UNSCORED, stages))) if layer.is_reviewed else None,
            "warnings": warnings + [f"{layer.files[0].name}: {warning}" for warning in layer.warnings],
        }
        _write_entry(signal_file, epochs, entry)
        return entry


def clear_old_entries(folder: Path) -> None:
    delete_unused(folder, is_entry=_read_entry)


def _write_entry(signal_file: Path, epochs: NDArray[np.float32], entry: dict[str, Any]) -> None:
    with atomic_path(signal_file, replace=False) as draft:
        size = draft.write_bytes(np.ascontiguousarray(epochs, SAMPLE).data)
        if exists(signal_file) and signal_file.stat().st_size != size:
            signal_file.unlink(missing_ok=True)  # it is damaged, so no job is using it
    if not _read_entry(signal_file):
        write_json(signal_file.with_suffix(".json"), entry)


def _read_entry(signal_file: Path) -> dict[str, Any] | None:
    """Returns the cache entry, or None if it is missing or damaged and must be made again."""
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        entry: dict[str, Any] = json.loads(with_retries(signal_file.with_suffix(".json").read_bytes))
        epochs = entry["epochs"] if "dead" in entry else len(entry["stages"].split())
        if with_retries(signal_file.stat).st_size == epochs * EPOCH_SAMPLES * SAMPLE.itemsize:
            return entry
    return None


def with_extra_leads(night: LabelledNight, source: Night, cache: Cache, wanted: str) -> LabelledNight:
    """`wanted` is the field `data.extra_channels`: "all", or names with commas between them."""
    if wanted.strip().lower() == "all":
        names = eeg_labels(channel_labels(source.recording)) if source.recording else []
    else:
        names = list(filter(None, map(str.strip, wanted.split(","))))
    # One signal can be named in several ways, and must be used only once.
    leads = {night.digest: night}
    for name in names:
        if night.channel and not same_lead(name, night.channel):
            try:
                lead = cache.night(dataclasses.replace(source, channel=name))
            except InputError as error:
                file, cause, _ = error.args
                raise InputError(file, cause, f"List the leads in data.extra_channels, without {name!r}.") from error
            if lead.has_eeg or not night.has_eeg:
                leads.setdefault(lead.digest, lead)
    return dataclasses.replace(night, extra_leads=tuple(leads.values())[1:])
