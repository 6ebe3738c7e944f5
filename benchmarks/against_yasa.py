"""Scores one night to CSV with `sleepfc_lite`, with YASA, and with GSSC if it is installed. They take turns."""

import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))  # so that it also runs as a script

from benchmarks.harness.measuring import UCD, argument_parser, note, print_figures, run_python
from benchmarks.harness.peers import gssc_stages, installed_peers
from benchmarks.harness.turns import serve, take_turns

_LONG_HOURS = 80


def read_raw(night: Path, gain: str) -> Any:
    import mne

    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    return mne.io.read_raw_edf(night, preload=True).apply_function(lambda x: x * float(gain))


def load_yasa(gain: str, night: Path, out: Path) -> Callable[[], None]:
    import yasa

    def score() -> None:
        raw = read_raw(night, gain)
        staged = yasa.SleepStaging(raw, eeg_name=raw.ch_names[0]).predict()
        staged.proba.assign(stage=staged.hypno.to_numpy()).to_csv(out)

    return score


def load_gssc(gain: str, night: Path, out: Path) -> Callable[[], None]:
    return lambda: np.savetxt(out, gssc_stages(read_raw(night, gain)), "%d")


def load_ours(model: str, night: Path, out: Path) -> Callable[[], None]:
    from sleepfc_jax import load_model
    from sleepfc_jax.report.night_files import write_night

    loaded = load_model(model)
    return lambda: write_night(loaded.score(night), {"csv": out})


def contend(mode: str, who: str, setting: str, night: str, out: str) -> None:
    """In a process of its own, which scores once or whenever it is asked."""
    score = {"our": load_ours, "yasa": load_yasa, "gssc": load_gssc}[who](setting, Path(night), Path(out))
    score() if mode == "once" else serve({"score": score})


def lengthen(night: Path, path: Path) -> float:
    """Repeats the night's records to about 80 hours, and gives how many times."""
    from sleepfc_jax.formats.recordings.edf_header import read_header

    header, content = read_header(night), night.read_bytes()
    copies = round(_LONG_HOURS * 3600 / (header.records * header.record_s))
    count = str(header.records * copies).ljust(8).encode()
    path.write_bytes(
        content[:236] + count + content[244 : header.header_bytes] + content[header.header_bytes :] * copies
    )
    return copies


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "night", type=Path, nargs="?", default=UCD / "ucddb018.edf", help="an EDF file whose first channel is EEG"
    )
    parser.add_argument("--model", type=Path, default=Path("starter"), help="default: the starter, a sleepfc_lite")
    parser.add_argument(
        "--gain", type=float, default=125e-6, help="brings MNE's reading to volts (default: ucddb018's)"
    )
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if not args.night.is_file():
        parser.error(f"{args.night} is not there; name a night")

    peers = installed_peers()
    with tempfile.TemporaryDirectory() as folder:
        out, long = Path(folder, "out.csv"), Path(folder, "long.edf")

        def ours(night: Path) -> list[object]:
            return ["-m", "sleepfc_jax", "score", night, "--model", args.model, "--formats=csv", "--out", folder]

        def contender(mode: str, who: str, night: Path = args.night) -> list[object]:
            return [__file__, "contend", mode, who, args.model if who == "our" else args.gain, night, out]

        note("Once loaded")  # this also fills the disk cache for all
        warm = take_turns("score", {who: contender("serve", who) for who in ("our", *peers)}, 2 * args.rounds + 1)
        note("As whole processes")
        commands = {"our": ours(args.night)} | {who: contender("once", who) for who in peers}
        turns, figures = [{who: run_python(each) for who, each in commands.items()} for _ in range(args.rounds)], {}
        for who in commands:
            figures[f"{who}_process_s"] = statistics.median(turn[who].seconds for turn in turns)
            figures[f"{who}_warm_s"] = warm[who]["s"]
            figures["peak_mb" if who == "our" else f"{who}_peak_mb"] = max(turn[who].peak_mb for turn in turns)
        ratios = {
            f"{who}_{kind}_ratio".removeprefix("yasa_"): figures[f"{who}_{kind}_s"] / figures[f"our_{kind}_s"]
            for who in peers
            for kind in ("process", "warm")
        }

        note(f"{_LONG_HOURS} hours")
        copies, long_cost = lengthen(args.night, long), run_python(ours(long))
        long_warm = take_turns("score", {"our": contender("serve", "our", long)}, 1)
        figures |= {
            "long_times_the_length": copies,
            "long_times_the_process": long_cost.seconds / figures["our_process_s"],
            "long_times_the_warm": long_warm["our"]["s"] / warm["our"]["s"],
            "long_peak_mb": long_cost.peak_mb,
        }
    print_figures(ratios | figures, as_json=args.json)


if __name__ == "__main__":
    contend(*sys.argv[2:]) if sys.argv[1:2] == ["contend"] else main()
