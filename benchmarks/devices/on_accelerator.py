"""For the first person with a GPU or a TPU: checks it, times it, trains on it, and prints a table for the docs.

It needs no data and no network. On a CPU it uses the small model. With PyTorch installed, it also times the twin.
"""

import json
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.measuring import argument_parser, note, processor, run_python

PRECISIONS = ("float32", "bfloat16")


def check(model: str, precision: str) -> dict[str, Any]:
    import sleepfc_jax
    from sleepfc_jax.training.trial import try_machine

    return try_machine(sleepfc_jax.load_config(f"isruc:{model}", {"precision": precision}))


def twin(model: str) -> dict[str, float]:
    """The seconds for a step in each precision, on a batch that is already on the device."""
    try:
        import torch
    except ImportError:
        return {}
    from benchmarks.pytorch.twin import SIZES, SleepFC, caftlf
    from sleepfc_jax.config import default_config
    from sleepfc_jax.data.windows import Window

    config, device = default_config(model), "cuda" if torch.cuda.is_available() else "cpu"
    window, size, seconds = Window(**config.window), config.train.batch_size, {"device": device}
    torch.set_float32_matmul_precision("high")  # TF32, which JAX uses by default
    with torch.device(device):
        network, weights = SleepFC(SIZES[model]), torch.ones(5, 5)
        signal, labels = torch.randn(size, *window.shape), torch.randint(5, (size, window.labelled))
        optimiser = torch.optim.Adam(network.parameters(), 5e-4, fused=True)
        for precision in PRECISIONS:
            times = []
            while len(times) < 3 or (sum(times[1:]) < 3 and len(times) < 30):
                began = time.perf_counter()
                optimiser.zero_grad()
                with torch.autocast(device, torch.bfloat16, enabled=precision == "bfloat16"):
                    loss = caftlf(network(signal), labels, weights)
                loss.backward()
                optimiser.step()
                loss.item()  # which waits for the device
                times.append(time.perf_counter() - began)
            seconds[precision] = float(np.median(times[1:]))
    return seconds


def train(steps: str) -> dict[str, float]:
    """Cross-validates `sleepfc_lite`, and scores a test night with its export."""
    import sleepfc_jax
    from sleepfc_jax.simulator.cohort import write_cohort

    records: list[logging.LogRecord] = []
    logging.getLogger("sleepfc_jax.training.plan").setLevel(logging.DEBUG)
    logging.getLogger("sleepfc_jax.training.plan").addFilter(records.append)
    with tempfile.TemporaryDirectory() as folder:
        write_cohort(nights := Path(folder, "nights"), subjects=12, hours=1, seed=0)
        settings = {"data.dir": nights, "cv.folds": 2, "train.max_steps": int(steps)}
        run = sleepfc_jax.train(sleepfc_jax.load_config("custom", settings), Path(folder, "run"))
        rows = run.predictions.query("fold == 0")
        rows = rows[rows.recording == rows.recording.iloc[0]]
        night = sleepfc_jax.load_model(run.path / "fold_00" / "model.npz").score(
            nights / f"{rows.recording.iloc[0]}.edf"
        )
        [waiting] = [sum(record.args) for record in records if "waiting for data" in record.msg]
        difference = np.abs(night.probabilities[rows.epoch] - rows.iloc[:, -5:].to_numpy()).max()
        return {"kappa": run.metrics["kappa"], "busy": 1 - waiting, "difference": float(difference)}


def alone(part: str, *arguments: object) -> Any:
    """Each part has a process of its own, so that it has all of the device's memory."""
    note(" ".join(map(str, (part, *arguments))))
    return json.loads(run_python([__file__, "part", part, *arguments]).output.splitlines()[-1])


def table(figures: dict[str, Any]) -> str:
    checks, theirs, trained = figures["checks"], figures["twin"], figures["training"]
    first = checks["float32"]

    def row(title: str, form: str, values: list[Any]) -> str:
        return (
            f"| {title} | {' | '.join('not measured' if value is None else form.format(value) for value in values)} |"
        )

    ours, sweeps = [checks[each]["step_s"] for each in PRECISIONS], [checks[each]["sweep"] for each in PRECISIONS]
    twins = [theirs.get(each) for each in PRECISIONS]
    lines = [
        f"{first['model']} on {len(first['devices'])} x {', '.join(sorted(set(first['devices'])))}, with a host of "
        f"{first['cores']} cores ({processor()}), and JAX {first['versions']['jax']}.",
        "",
        f"| | {' | '.join(PRECISIONS)} |",
        "|---|--:|--:|",
        row("Self-checks", "{}", ["passed" if checks[each]["ok"] else "FAILED" for each in PRECISIONS]),
        row("A training step", "{:.3g} s", ours),
        row(f"The same in PyTorch, not compiled ({theirs.get('device', 'not installed')})", "{:.3g} s", twins),
        row("Our speed-up", "{:.2f}×", [a and b and b / a for a, b in zip(ours, twins, strict=True)]),
        row("Peak memory", "{:.2f} GB", [checks[each]["memory_gb"] for each in PRECISIONS]),
        row("Busy while training", "{:.0%}", [s and s["steps_s"] / (s["steps_s"] + s["feeding_s"]) for s in sweeps]),
        "",
        f"A short cross-validation of sleepfc_lite kept the devices busy for {trained['busy']:.0%} of the time. "
        f"Its kappa on simulated nights was {trained['kappa']:.2f}. In NumPy, its export's probabilities were within "
        f"{trained['difference']:.0e} of the device's.",
    ]
    return "\n".join(lines + [problem for each in checks.values() for problem in each["problems"]])


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--steps", type=int, help="in each phase of the training (default: 500, or 100 on a CPU)")
    args, began = parser.parse_args(), time.perf_counter()
    is_cpu = alone("platform") == "cpu"
    model = "sleepfc_lite" if is_cpu else "sleepfc"
    figures = {"checks": {precision: alone("check", model, precision) for precision in PRECISIONS}}
    figures |= {"twin": alone("twin", model), "training": alone("train", args.steps or (100 if is_cpu else 500))}
    print(json.dumps(figures, indent=2) if args.json else table(figures))
    note(f"It took {(time.perf_counter() - began) / 60:.1f} minutes.")
    # An accelerator rounds the inputs of its products, so it differs more from NumPy than a CPU does.
    agrees = figures["training"]["difference"] < (1e-3 if is_cpu else 0.1)
    return 0 if agrees and all(each["ok"] for each in figures["checks"].values()) else 1


def platform() -> str:
    import jax

    return jax.default_backend()


if __name__ == "__main__":
    if sys.argv[1:2] == ["part"]:
        parts = {"platform": platform, "check": check, "twin": twin, "train": train}
        print(json.dumps(parts[sys.argv[2]](*sys.argv[3:])))
    else:
        sys.exit(main())
