"""Loads the nights that a config names, preprocessed and trimmed."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from ml_collections import ConfigDict
from numpy.typing import NDArray

from sleepfc_jax.data.apnoea import choose_by_ahi
from sleepfc_jax.data.cache import Cache
from sleepfc_jax.data.files import natural_order
from sleepfc_jax.data.flaws import find_flaws
from sleepfc_jax.data.layouts import find_sources
from sleepfc_jax.data.night import Night
from sleepfc_jax.data.preprocessing import Preprocessing
from sleepfc_jax.errors import listing
from sleepfc_jax.formats.hypnograms.options import HypnogramOptions
from sleepfc_jax.parallel import in_parallel
from sleepfc_jax.simulator.cohort import cached_cohort
from sleepfc_jax.stages import STAGES, count_stages

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dataset:
    location: str
    nights: Sequence[Night]
    warnings: Sequence[str] = ()
    """Problems that make results on these nights less reliable."""

    @property
    def subjects(self) -> list[str]:
        return sorted({night.subject for night in self.nights}, key=natural_order)

    @property
    def simulated(self) -> bool:
        return any(night.simulated for night in self.nights)

    @property
    def fingerprint(self) -> str:
        """A hash of the signals, labels and subjects. It does not depend on where the files are."""
        return _hash(
            [(each.name, each.subject, each.digest, each.first, each.stages.tobytes()) for each in self.nights]
        )

    @property
    def label_fingerprint(self) -> str:
        """A hash of the labels and subjects. It does not depend on which lead is read."""
        return _hash([(each.name, each.subject, each.first, each.stages.tobytes()) for each in self.nights])

    @property
    def leads(self) -> list[str]:
        return sorted({night.channel for night in self.nights} - {""})

    def describe(self) -> dict[str, Any]:
        counts = stage_counts(self.nights)
        return {
            "subjects": len(self.subjects),
            "recordings": len(self.nights),
            "epochs": int(counts.sum()),
            "counts": dict(zip(STAGES, counts.tolist(), strict=True)),
            "simulated": self.simulated,
            "fingerprint": self.fingerprint,
            "warnings": list(self.warnings),
        }

    def record(self) -> dict[str, Any]:
        """Returns the description that a run stores in its `config.json`."""
        fields = "name", "subject", "channel", "simulated", "digest"
        nights = [{name: getattr(night, name) for name in fields} for night in self.nights]
        return self.describe() | {"label_fingerprint": self.label_fingerprint, "nights": nights}

    def of(self, subjects: Iterable[str]) -> list[Night]:
        wanted = set(subjects)
        return [night for night in self.nights if night.subject in wanted]


def stage_counts(nights: Iterable[Night]) -> NDArray[np.int64]:
    return np.sum([count_stages(night.stages) for night in nights], axis=0)


def cache_folder(data: ConfigDict) -> Path:
    return Path(data.cache_dir).expanduser() if data.cache_dir else platformdirs.user_cache_path("sleepfc-jax")


def load_dataset(data: ConfigDict, preprocessing: Preprocessing) -> Dataset:
    """Reads the dataset of a config's `data` section, and logs its warnings and its lead."""
    dataset = read_dataset(data, preprocessing)
    for warning in dataset.warnings:
        log.warning("%s", warning)
    if dataset.leads:
        log.info("Lead: %s%s", listing(dataset.leads), "" if data.channel else " (set data.channel to use another)")
    return dataset


def read_dataset(data: ConfigDict, preprocessing: Preprocessing) -> Dataset:
    location = data.dir
    if not location and data.simulated.subjects:
        location = str(cached_cohort(cache_folder(data) / "simulated", **data.simulated))
    sources, left_out = find_sources(data.layout, location, data.subject_pattern, data.hypnogram_dir)
    if data.ahi.table:
        sources = choose_by_ahi(sources, **data.ahi)
    reading = {name: data[name] for name in ("channel", "unit", "wake_margin", "drop_last")}
    cache = Cache(cache_folder(data) / "nights", preprocessing, HypnogramOptions.of(data), **reading)
    nights = in_parallel(cache.night, sources, "Preparing nights")
    return Dataset(data.dir or "the simulated cohort", nights, find_flaws(sources, nights) + left_out)


def _hash(content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
