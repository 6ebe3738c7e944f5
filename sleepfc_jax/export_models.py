"""The work of `sleepfc export`: chooses a model, and writes it as a model file or as ONNX."""

import json
from pathlib import Path

from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.network import Network, explaining_damage, load_program, without_graph
from sleepfc_jax.formats.files.atomic import atomic_path
from sleepfc_jax.formats.recordings.inputs import Inputs
from sleepfc_jax.formats.stored.model_file import ModelFile, locate_model, read_model, write_model
from sleepfc_jax.formats.stored.run_folder import RunFolder
from sleepfc_jax.stages import RATE_HZ, STAGES


def export(source: Path, out: Path, *, fold: int = 0, phase: int | None = None) -> None:
    is_onnx = out.suffix.lower() == ".onnx"
    if out.exists() and not (_is_onnx(out) if is_onnx else _is_model(out)):
        raise InputError(out, "it exists, and is not a model", "Give --out a new file name.")
    file = _chosen(locate_model(source), fold, phase, needs_graph=is_onnx)
    if not is_onnx:
        write_model(out, file)
        return
    if not file.graph:
        raise without_graph(source, "`sleepfc check --config FILE` names the operation. Replace it, and train again.")

    from sleepfc_jax.evaluator.graph.onnx_model import onnx_model

    # The provenance is left out, because it names the subjects.
    facts = {"stages": STAGES, "rate_hz": RATE_HZ, **file.settings, "readout": file.readout}
    facts["inputs"] = Inputs.parse(file.inputs).kinds
    facts["trained_on_simulated_only"] = file.provenance.get("simulated")
    with explaining_damage(source):
        model = onnx_model(load_program(file), {name: json.dumps(value) for name, value in facts.items()})
    with atomic_path(out) as draft:
        draft.write_bytes(model.SerializeToString())


def _chosen(source: Path, fold: int, phase: int | None, *, needs_graph: bool) -> ModelFile:
    if source.is_dir():
        run = RunFolder(source)
        # A finished fold's model needs neither JAX nor the user's code.
        prefers_model_file = phase is None and (needs_graph or run.read_record().get("registered"))
        if not (prefers_model_file and run.fold(fold).finished):
            from sleepfc_jax.training.saving.export import from_checkpoint

            return from_checkpoint(source, fold=fold, phase=phase)
        source = run.fold(fold).model
    elif fold or phase is not None:
        raise InputError(source, "a model file has no folds or phases", "Leave out --fold and --phase.")
    file = Network(source, None).file
    if needs_graph and not (file.graph or file.has_own_network):
        from sleepfc_jax.training.exported import with_graph

        return with_graph(source)
    return file


def _is_model(path: Path) -> bool:
    try:
        return bool(read_model(path))
    except InputError:
        return False


def _is_onnx(path: Path) -> bool:
    import onnx

    try:
        return bool(onnx.load_model(path, load_external_data=False).graph.node)
    except Exception:  # the parser has errors of its own
        return False
