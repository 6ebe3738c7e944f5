"""Loads the nights that a config names, preprocessed and trimmed, and finds what makes results on them unreliable."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import NDArray

from sleepfc_jax.config.pool import naming_fields_of, pooled_datasets
from sleepfc_jax.data import isruc
from sleepfc_jax.data.cache import Cache, cache_folder, clear_old_entries, explaining_cache, with_extra_leads
from sleepfc_jax.data.folds import Labels, Split, Splitter
from sleepfc_jax.data.labelled_night import LabelledNight, amplitudes, by_dataset
from sleepfc_jax.data.layouts import LAYOUTS
from sleepfc_jax.data.members import Member, find_member, find_pool
from sleepfc_jax.errors import InputError, by_warning, listing
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.formats.recordings.channels import same_lead
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.nights.cohort_warnings import absent_stages, coarse_stages, mixed_codes
from sleepfc_jax.nights.files import natural_order
from sleepfc_jax.nights.night import Night
from sleepfc_jax.preprocessing.pipeline import Preprocessing
from sleepfc_jax.preprocessing.quality import mixed_warning
from sleepfc_jax.simulator.cohort import cached_cohort
from sleepfc_jax.stages import STAGES, UNSCORED, count_stages
from sleepfc_jax.system.parallel import in_parallel

SIZE = "{subjects} subjects, {recordings} recordings, {epochs:,} epochs"
"""A template for the result of `Dataset.describe`."""


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dataset:
    location: str
    nights: Sequence[LabelledNight]
    warnings: Sequence[str] = ()
    """Problems that make results on these nights less reliable."""
    absent: Sequence[str] = ()
    """A note on each dataset of a pool that was not found."""

    @property
    def members(self) -> dict[str, "Dataset"]:
        """The datasets of a pool, by name. A dataset that is not a pool has none."""
        groups = by_dataset(self.nights).items()
        return {name: Dataset(name, [replace(each, dataset="") for each in own]) for name, own in groups if name}

    @property
    def subjects(self) -> list[str]:
        return sorted({night.subject for night in self.nights}, key=natural_order)

    @property
    def simulated(self) -> bool:
        return any(night.simulated for night in self.nights)

    @property
    def fingerprint(self) -> str:
        """A hash of the signals, labels and subjects. It does not depend on where the files are."""
        leads = [lead for night in self.nights for lead in night.leads]
        facts = [(each.name, each.subject, each.digest, each.first, each.labels) for each in leads]
        others = [tuple(other.digest for other in each.others) for each in leads]
        return _hash([own + digests for own, digests in zip(facts, others, strict=True)])

    @property
    def label_fingerprint(self) -> str:
        """A hash of the labels and subjects. It does not depend on which lead is read."""
        return _hash([(each.name, each.subject, each.first, each.labels) for each in self.nights])

    @property
    def leads(self) -> list[str]:
        return sorted({night.channel for night in self.nights} - {""})

    @property
    def extra_leads(self) -> list[str]:
        return sorted({lead.channel for night in self.nights for lead in night.extra_leads})

    @property
    def other_inputs(self) -> list[list[str]]:
        """For each input but the main lead, the labels that it has in the nights."""
        by_input = zip(*(night.others for night in self.nights), strict=True)
        return [sorted({other.channel for other in own if other.channel}) for own in by_input]

    def describe(self) -> dict[str, Any]:
        counts = stage_counts(self.nights)
        description: dict[str, Any] = {
            "subjects": len(self.subjects),
            "recordings": len(self.nights),
            "epochs": int(counts.sum()),
            "counts": dict(zip(STAGES, counts.tolist(), strict=True)),
            "simulated": self.simulated,
            "fingerprint": self.fingerprint,
            "warnings": list(self.warnings),
        }
        if self.extra_leads and not self.members:
            description["extra_leads"] = self.extra_leads
        if self.other_inputs:
            description["other_inputs"] = [" or ".join(labels) for labels in self.other_inputs]
        for name, member in self.members.items():
            own = member.describe() | {"leads": member.leads}
            del own["warnings"]  # the pool has them all
            description.setdefault("datasets", {})[name] = own
        return description

    def record(self) -> dict[str, Any]:
        """Returns the description that a run stores in its `config.json`."""
        nights = list(map(_night_record, self.nights))
        return self.describe() | {"label_fingerprint": self.label_fingerprint, "nights": nights}

    @property
    def labels(self) -> Labels | None:
        """It is None if scorers have labelled every night, and none has been reviewed."""
        if not any(night.model_labelled or night.checked is not None for night in self.nights):
            return None
        epochs = Counter[str]()
        for night in self.nights:
            epochs[night.subject] += int(np.sum(night.by_people != UNSCORED))
        return Labels(epochs, {night.subject for night in self.nights if night.checked is not None})

    def splits(self, config: ConfigDict) -> list[Split]:
        """The folds of the config's cross-validation."""
        self.check_has_truth()
        cv, splitter = config.cv, Splitter(config.cv.validation_subjects, config.seed, self.labels)
        if cv.splits:
            subject_of = {night.name: night.subject for night in self.nights} | {name: name for name in self.subjects}
            return splitter.from_file(Path(cv.splits).expanduser(), subject_of)
        if cv.by_dataset:
            return splitter.leaving_out_datasets({name: member.subjects for name, member in self.members.items()})
        return splitter.cross_validation(self.subjects, cv.folds)

    def check_has_truth(self) -> None:
        if not any(np.any(night.truth != UNSCORED) for night in self.nights):
            cause = "all its epochs are model-labelled, so there is nothing to measure agreement against"
            raise InputError(self.location, cause, "Review some epochs with `sleepfc review`.")

    def check_has_inputs(self, inputs: Inputs, *, only_named: bool = False) -> None:
        for wanted, labels in zip(inputs.others, self.other_inputs, strict=True):
            if not labels and (wanted.label or not only_named):
                cause = f"the {wanted.name} of data.inputs is missing or dead in all its nights"
                remedy = f"`sleepfc inspect` lists a recording's channels. Name one, as in {wanted.kind}=LABEL."
                raise InputError(self.location, cause, remedy)

    def of(self, subjects: Iterable[str]) -> list[LabelledNight]:
        wanted = set(subjects)
        return [night for night in self.nights if night.subject in wanted]


def stage_counts(nights: Iterable[LabelledNight]) -> NDArray[np.int64]:
    return np.sum([count_stages(night.stages) for night in nights], axis=0)


def dataset_for(config: ConfigDict) -> Dataset:
    """The nights as the config's model trains on them."""
    inputs = Inputs.parse(config.data.inputs, may_be_missing=config.train.channel_dropout > 0)
    dataset = load_dataset(config.data, Preprocessing(**config.preprocessing), inputs)
    dataset.check_has_inputs(inputs)
    return dataset


def load_dataset(data: ConfigDict, preprocessing: Preprocessing, inputs: Inputs | None = None) -> Dataset:
    """Reads the dataset of a config's `data` section, and logs its warnings and its leads."""
    with explaining_cache(data):
        dataset = read_dataset(data, preprocessing, inputs)
    for warning in dataset.warnings:
        log.warning("%s", warning)
    for name, member in dataset.members.items():
        size = SIZE.format_map(member.describe())
        log.info("Found %s: %s. Lead: %s%s", name, size, listing(member.leads), _extra_text(member))
    for note in dataset.absent:
        log.info("%s", note)
    if dataset.leads and not dataset.members:
        hint = "" if data.channel or (inputs and inputs.main.label) else " (set data.channel to use another)"
        log.info("Lead: %s%s%s", listing(dataset.leads), hint, _extra_text(dataset))
    return dataset


def read_dataset(data: ConfigDict, preprocessing: Preprocessing, inputs: Inputs | None = None) -> Dataset:
    inputs = inputs or Inputs.parse(data.inputs)
    if pooled_datasets(data):
        members, absent = find_pool(data)
        location = ", ".join(f"{member.name} in {member.location}" for member in members)
    else:
        folder = data.dir
        if not folder and data.simulated.subjects:
            folder = str(cached_cohort(cache_folder(data) / "simulated", **data.simulated, kinds=inputs.kinds))
        members, absent, location = [find_member("", data, folder)], [], data.dir or "the simulated cohort"
    nights = [night for member in members for night in _prepare(member, data, preprocessing, inputs)]
    clear_old_entries(cache_folder(data) / "nights")
    nights, left_out = _with_eeg(nights)
    if any(night.checked is not None for night in nights):  # then a night that only a model has scored is unchecked
        nights = [replace(n, checked=np.full_like(n.stages, UNSCORED)) if n.model_labelled else n for n in nights]
    flaws = left_out + _flaws([source for member in members for source in member.sources], nights, preprocessing)
    if data.layout == "isruc":  # a pool's own layout is never set, and a pool is no benchmark
        flaws += isruc.differences(nights, data.drop_last if data.wake_margin is None else None)
    return Dataset(location, nights, flaws + [warning for member in members for warning in member.warnings], absent)


def _prepare(member: Member, data: ConfigDict, preprocessing: Preprocessing, inputs: Inputs) -> list[LabelledNight]:
    settings = member.settings
    options = replace(HypnogramOptions.of(settings), codes=settings.codes or LAYOUTS[settings.layout].codes)
    reading = {name: settings[name] for name in ("channel", "unit", "wake_margin", "drop_last", "reviewed_only")}
    # A paper's config names its lead, which a label in `data.inputs` must override. A pool names each dataset's own.
    channel = settings.channel if member.name and settings.channel else inputs.main.label or settings.channel
    reading |= {"channel": channel, "prefer": next(iter(inputs.main.prefer), None)}
    cache = Cache(cache_folder(data) / "nights", preprocessing, options, keep_non_eeg=data.keep_non_eeg, **reading)

    def prepare(source: Night) -> LabelledNight:
        night = replace(cache.night(source), dataset=member.name)
        return cache.with_inputs(with_extra_leads(night, source, cache, settings.extra_channels), source, inputs)

    with naming_fields_of(member.name):
        return in_parallel(prepare, member.sources, f"Preparing {member.name or 'nights'}")


def _with_eeg(nights: list[LabelledNight]) -> tuple[list[LabelledNight], list[str]]:
    """If no night has EEG, all are kept, because people try the software out on noise."""
    if not (names := [night.name for night in nights if not night.has_eeg]):
        return nights, []
    if len(names) == len(nights):
        return nights, ["none of the nights has EEG, so the results mean nothing; check data.channel"]
    warning = f"these nights were left out, because they have no EEG: {listing(names)}"
    return [night for night in nights if night.has_eeg], [warning]


def _extra_text(dataset: Dataset) -> str:
    others = [" or ".join(labels) for labels in dataset.other_inputs if labels]
    parts = {"with": others, "for training also": dataset.extra_leads}
    return "".join(f"; {words} {listing(names)}" for words, names in parts.items() if names)


def _night_record(night: LabelledNight) -> dict[str, Any]:
    record = {name: getattr(night, name) for name in ("name", "subject", "simulated")} | _lead_record(night)
    record["recorded_epochs"] = night.recorded_epochs
    if night.dataset:
        record["dataset"] = night.dataset
    if night.partly_reviewed:
        record["partly_reviewed"] = True
    if night.others:
        record["other_inputs"] = [other.channel for other in night.others]
    if night.extra_leads:
        record["extra_leads"] = list(map(_lead_record, night.extra_leads))
    return record


def _lead_record(lead: LabelledNight) -> dict[str, Any]:
    measured = {"amplitude_uv": lead.amplitude_uv, "fidelity": list(lead.fidelity)}
    return {"channel": lead.channel, "digest": lead.digest} | measured


def _hash(content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def _flaws(sources: Sequence[Night], nights: Sequence[LabelledNight], preprocessing: Preprocessing) -> list[str]:
    """Returns one warning for each problem, with the most serious first."""
    unscaled = by_dataset(nights).values() if preprocessing.scaling == "none" else ()
    return [
        *_copied_signals(nights),
        *(each for own in by_dataset(nights).values() for each in mixed_codes((n.name, n.warnings) for n in own)),
        *_model_labels(nights),
        *_partly_reviewed(nights),
        *_shared_hypnograms(sources),
        *coarse_stages({night.name: night.stages for night in nights}),
        *(absent_stages([night.stages for night in nights]) if len({night.subject for night in nights}) > 1 else ()),
        *(warning for own in unscaled for warning in mixed_warning(amplitudes(own))),
        *(warning for name, own in by_dataset(nights).items() for warning in _mixed_leads(own, name)),
        *_reading_warnings(nights),
    ]


def _copied_signals(nights: Sequence[LabelledNight]) -> list[str]:
    first_with: dict[str, LabelledNight] = {}
    copies = {
        night.name: first.name
        for night in nights
        for lead in night.leads
        if (first := first_with.setdefault(lead.digest, night)).subject != night.subject
    }
    if not copies:
        return []
    pairs = listing([f"{copy} = {first}" for copy, first in copies.items()], 3)
    return [f"different subjects have the same signal ({pairs}), so the test results may be too high"]


def _model_labels(nights: Sequence[LabelledNight]) -> list[str]:
    if not (names := [night.name for night in nights if night.model_labelled and night.checked is None]):
        return []
    return [
        f"{len(names)} of {len(nights)} nights are model-labelled ({listing(names, 3)}): a model wrote their "
        "hypnograms. Unless a scorer has corrected them, the results show agreement with a model, not with a scorer"
    ]


def _partly_reviewed(nights: Sequence[LabelledNight]) -> list[str]:
    reviewed = [night for night in nights if night.checked is not None]
    checked = sum(int(np.sum(night.truth != UNSCORED)) for night in reviewed)
    if not any(np.any(night.truth != night.stages) for night in reviewed):
        return []
    return [
        f"people have checked {checked:,} of the {sum(map(len, reviewed)):,} epochs of {len(reviewed)} nights. The "
        "others are model-labelled: they are trained on unless data.reviewed_only is set, and never count towards "
        "agreement. A reviewer sees the doubtful epochs first, so agreement on those differs from that on whole nights"
    ]


def _shared_hypnograms(sources: Sequence[Night]) -> list[str]:
    owners: dict[Path, Night] = {}
    return [
        f"{source.name} has been given the hypnogram of {owners[path].name}"
        for source in sources
        if (path := source.hypnogram) and source.hypnogram_shift is None
        if owners.setdefault(path, source).recording != source.recording
    ]


def _mixed_leads(nights: Sequence[LabelledNight], dataset: str) -> list[str]:
    leads = sorted({night.channel for night in nights} - {""})
    if all(same_lead(lead, leads[0]) for lead in leads):
        return []
    field = f"data.datasets.{dataset}.channel" if dataset else "data.channel"
    return [f"the nights use different leads ({listing(leads)}); set {field} to use one lead for all"]


def _reading_warnings(nights: Sequence[LabelledNight]) -> list[str]:
    return by_warning(
        (night.name if lead is night else f"{night.name} ({lead.channel})", warning)
        for night in nights
        for lead in night.leads
        for warning in lead.warnings
        if lead is night or warning not in night.warnings
    )
