"""Shows that a sweep under a real Slurm ends with the same predictions after a time limit, a requeue and a kill.

Run it where `sbatch` works, with `sleepfc` on the PATH. The jobs use no GPU, and their nodes must be of one kind.
Any further arguments go to `sbatch`, as in --partition=short.
"""

import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.formats.stored.run_folder import RunFolder

_SCRIPT = Path(__file__).parents[2] / "launch" / "slurm.sbatch"
_FOLDS = 2
_SAVED = "Saved. Run the same command again to resume."


def slurm(*words: object, check: bool = True) -> str:
    return subprocess.run(list(map(str, words)), check=check, capture_output=True, text=True).stdout.strip()


class Sweep:
    def __init__(self, workdir: Path, steps: int, options: list[str]) -> None:
        self.run, self._steps, self._options, self.job = RunFolder(workdir), steps, options, ""

    @property
    def log(self) -> str:
        return "".join(path.read_text() for path in self.run.path.parent.glob(f"{self.run.path.name}-*.log"))

    def submit(self, *options: str) -> None:
        fields = {"data.cache_dir": self.run.path.parent / "cache", "data.simulated.subjects": 8, "cv.folds": _FOLDS}
        fields |= {"cv.validation_subjects": 1, "train.phases": 1, "train.max_steps": self._steps}
        fields |= {"train.validate_every": 50, "train.phase1.patience": 0}
        flags = ["--config=demo", *(f"--config.{name}={value}" for name, value in fields.items())]
        job = ["--gpus-per-node=0", "--mem=4G", f"--output={self.run.path}-%j.log", *options, *self._options]
        self.job = slurm("sbatch", "--parsable", *job, _SCRIPT, *flags, "--workdir", self.run.path).split(";")[0]
        note(f"{self.run.path.name}: job {self.job}")

    def wait(self, until: Callable[[], bool] | None = None) -> None:
        """Waits for the condition, or else for the job's end."""
        absences = 0
        while absences < 10:  # squeue may leave out a job while it is being requeued
            jobs = slurm("squeue", "--noheader", "--jobs", self.job, "--format=%i %r", check=False)
            absences = 0 if jobs else absences + 1
            if jobs and until and until():
                return
            for job in re.findall(r"(\S+) BeginTime", jobs):  # Slurm holds a requeued job for two minutes
                slurm("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)
            time.sleep(0.5)
        self.require(not until, "the job ended before its fault; if it did not fail, give more --steps")

    def wait_for_checkpoints(self) -> None:
        self.wait(lambda: all(self.run.fold(number).has_progress for number in range(_FOLDS)))

    def require(self, condition: object, otherwise: str) -> None:
        if not condition:
            sys.exit(f"{self.run.path.name}: {otherwise}. The log ends:\n{self.log[-3000:]}")


def undisturbed(sweep: Sweep) -> None:
    sweep.submit()


def time_limit(sweep: Sweep) -> None:
    """The limit is cut once training is under way, so that it comes at the same point on any machine."""
    sweep.submit("--nodes=2", "--time=60", "--signal=B:USR1@1200")
    sweep.wait_for_checkpoints()
    slurm("scontrol", "update", f"JobId={sweep.job}", "TimeLimit=20")
    sweep.wait()
    sweep.require(_SAVED in sweep.log and "is requeued" in sweep.log, "it did not requeue itself; give more --steps")


def requeue(sweep: Sweep) -> None:
    sweep.submit()
    sweep.wait_for_checkpoints()
    slurm("scontrol", "requeue", sweep.job)
    sweep.wait()
    sweep.require(_SAVED in sweep.log, "it did not save")


def killed_task(sweep: Sweep) -> None:
    sweep.submit(array := f"--array=0-{_FOLDS - 1}")
    sweep.wait_for_checkpoints()
    slurm("scancel", "--signal=KILL", f"{sweep.job}_0.0")
    sweep.wait()
    finished = [fold.finished for fold in sweep.run.folds()]
    sweep.require(finished == [False, True] and _SAVED not in sweep.log, "the kill did not end that one task at once")
    sweep.submit(array)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/slurm"), help="a new folder on a shared disk")
    parser.add_argument("--steps", type=int, default=1500, help="they must take over 30 s (default: 1500)")
    args, options = parser.parse_known_args()
    args.workdir.mkdir(parents=True)
    predictions = {}
    for scenario in (undisturbed, time_limit, requeue, killed_task):
        scenario(sweep := Sweep(args.workdir.absolute() / scenario.__name__, args.steps, options))
        sweep.wait()
        sweep.require(sweep.run.predictions.exists(), "it has no predictions")
        predictions[scenario.__name__] = sweep.run.predictions.read_bytes()
    expected = predictions.pop("undisturbed")
    same = {f"same_after_{name}": found == expected for name, found in predictions.items()}
    print_figures({"slurm": slurm("sbatch", "--version"), **same}, as_json=args.json)
    sys.exit(not all(same.values()))


if __name__ == "__main__":
    main()
