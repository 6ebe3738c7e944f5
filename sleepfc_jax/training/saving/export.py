"""Turns trained variables into the model file that the NumPy evaluator runs."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict

from sleepfc_jax.config.fields import in_phase, restore
from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.readout import Readout
from sleepfc_jax.formats.recordings.channels import same_lead
from sleepfc_jax.formats.stored.model_file import ModelFile
from sleepfc_jax.formats.stored.run_folder import RunFolder, read_json
from sleepfc_jax.preprocessing.quality import Amplitudes, Fidelity
from sleepfc_jax.training.code_hashes import changed_code, network_hash
from sleepfc_jax.training.fine_tuning import rehearsed_people
from sleepfc_jax.training.graph.tracing import NotCoveredError, network_graph
from sleepfc_jax.training.initial import Variables
from sleepfc_jax.training.model_checks import checked_learner
from sleepfc_jax.training.phase import plan_phases
from sleepfc_jax.training.saving.checkpoints import Checkpoints
from sleepfc_jax.training.step import Learner
from sleepfc_jax.version import __version__

log = logging.getLogger(__name__)


def model_file(
    record: Mapping[str, Any],
    split: Mapping[str, Sequence[str]],
    variables: Variables,
    readout: dict[str, Any],
    fold: int,
    phase: int,
) -> ModelFile:
    """Describes the model and what it was trained on. `record` is the run's `config.json`."""
    config, dataset = record["config"], record["dataset"]
    seen = {*split["train"], *split["validation"]}
    nights = [night for night in dataset["nights"] if night["subject"] in seen]
    leads = [lead for night in nights for lead in (night, *night.get("extra_leads", ()))]
    datasets = sorted({night["dataset"] for night in nights if "dataset" in night})
    sections = [config["data"]["datasets"][name] for name in datasets] or [config["data"]]
    channels = _usual_lead(nights) if datasets else {night["channel"] for night in nights} - {""}
    before = record["init"] or {"simulated": True, "subjects": [], "digests": []}
    provenance = {
        "package_version": __version__,
        "command": record["command"],
        "fold": fold,
        "phase": phase,
        "seed": config["seed"],
        "train": config["train"] | {"init": before.get("sha256", "")},  # a path would name the user's folders
        "layout": ", ".join(section["layout"] for section in sections),
        "wake_margin": max((each["wake_margin"] for each in sections if each["wake_margin"] is not None), default=None),
        "fingerprint": dataset["fingerprint"],
        "simulated": before["simulated"] and all(night["simulated"] for night in nights),
        "channels": sorted(channels),
        "subjects": sorted({night["subject"] for night in nights if not night["simulated"]}.union(before["subjects"])),
        "digests": sorted({lead["digest"] for lead in leads}.union(before["digests"])),
    }
    if not split["validation"] and (people := rehearsed_people(restore(config))):
        provenance["rehearsed_simulated_subjects"] = people
    if amplitudes := _amplitudes(nights, config["data"]["layout"]):
        provenance["amplitudes_uv"] = amplitudes
    if measured := [Fidelity(*lead["fidelity"]) for lead in leads if "fidelity" in lead]:
        provenance["needs"] = Fidelity.needed(measured)._asdict()
    if other_channels := {lead["channel"] for lead in leads} - {"", *channels}:
        provenance["other_channels"] = sorted(other_channels)
    if others := [night["other_inputs"] for night in nights if "other_inputs" in night]:
        provenance["other_inputs"] = [sorted(set(filter(None, labels))) for labels in zip(*others, strict=True)]
    if seen_datasets := {*datasets, *before.get("datasets", ())}:
        provenance["datasets"] = sorted(seen_datasets)
    arrays = {path: np.asarray(array) for path, array in flatten_dict(variables, sep="/").items()}
    own = in_phase(restore(config), phase)
    file = ModelFile(
        config["model"],
        own.window.to_dict(),
        config["preprocessing"],
        readout,
        provenance,
        arrays,
        inputs=own.data.inputs,
    )
    learner = Learner.of(own)
    if registered := record.get("registered"):  # phase 0 has another window, and so another hash
        file = replace(file, registered=registered | {"hashes": registered["hashes"] | network_hash(learner)})
    with suppress(NotCoveredError):  # the user was warned before training
        file = replace(file, graph=network_graph(learner.module, learner.window))
    return file


def _amplitudes(nights: Sequence[Mapping[str, Any]], layout: str) -> dict[str, dict[str, float]]:
    """Describes each dataset of a pool under its name, or the only dataset under its layout's."""
    found = defaultdict(list)
    for night in nights:
        for lead in (night, *night.get("extra_leads", ())):
            if lead.get("amplitude_uv"):  # the records of earlier releases have none
                found[night.get("dataset", layout)].append(lead["amplitude_uv"])
    return {name: Amplitudes.of(each)._asdict() for name, each in found.items()}


def _usual_lead(nights: Sequence[Mapping[str, Any]]) -> set[str]:
    """Returns the spellings of the main lead that most of a pool's nights have. Scoring prefers this lead."""
    counts = Counter(night["channel"] for night in nights if night["channel"])
    spellings = [{other for other in counts if same_lead(name, other)} for name in sorted(counts)]
    return max(spellings, key=lambda names: sum(counts[name] for name in names), default=set())


def from_checkpoint(workdir: Path, *, fold: int, phase: int | None) -> ModelFile:
    """Exports a phase's best state so far. The default phase is the last one that has been validated."""
    run = RunFolder(workdir)
    record, splits = run.read_record(), run.read_splits()
    if not 0 <= fold < len(splits):
        raise InputError(workdir, f"it has no fold {fold}", f"Choose from 0 to {len(splits) - 1}.")
    config = restore(record["config"])
    learner, code = checked_learner(config)
    if changed := changed_code(record.get("registered"), code):
        raise InputError(workdir, f"it holds a run of other code ({changed})", "Give --config the original file.")
    planned = plan_phases(config, is_validated=bool(splits[fold]["validation"]))
    for number in (number for number in reversed(planned) if phase in (None, number)):
        checkpoints = Checkpoints(run.fold(fold).checkpoints(number), planned[number], learner.blank_state)
        if (resumed := checkpoints.resume()) and (best := resumed[1]):
            if (path := run.fold(fold).readout(number)).is_file():
                readout = read_json(path)
            else:
                log.warning("the fold has not finished, so the model has no temperature, fusion weights or decoder")
                readout = Readout().stored()
            return model_file(record, splits[fold], best.variables, readout, fold, number)
    cause = f"it has no validated checkpoint{'' if phase is None else f' of phase {phase}'}"
    raise InputError(run.fold(fold).path, cause, "Train the fold first.")
