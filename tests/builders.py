"""Builds the tests' files, byte by byte where a library would refuse to."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

ROOT = Path(__file__).parents[1]
TINY = ROOT / "tests" / "tiny_config.py"
REAL_DATA = Path(os.environ.get("SLEEPFC_TEST_DATA", ROOT.parent / "shared" / "data"))
SMALL_BASELINES = {
    "attnsleep": {"model.width": 16, "model.layers": 1, "model.hidden": 16},
    "deepsleepnet": {"model.width": 16, "model.hidden": 8},
    "tinysleepnet": {"model.width": 16, "model.hidden": 16},
    "seqsleepnet": {"model.hidden": 8, "model.attention": 8},
    "sleeptransformer": {"model.layers": 1, "model.hidden": 32},
    "xsleepnet": {"model.widths": (4,) * 5, "model.raw_hidden": 8, "model.spectral_hidden": 8},
}
"""`benchmarks/accuracy/baselines_learning.py` trains them at their full size."""
HAS_COMPILER = bool(shutil.which("c++"))
needs_compiler = pytest.mark.skipif(not HAS_COMPILER, reason="there is no C++ compiler")


@contextmanager
def started(command, **options):
    """Kills the process and its own children afterwards. `Popen` would wait for it, even after a test's time limit."""
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def without_jax(*commands):
    """Runs `sleepfc` commands in one process, in which the packages that the small install lacks can't be imported."""
    code = """if True:
        import json, sys
        from sleepfc_jax.errors import TRAINING_PACKAGES
        class Without:
            def find_spec(name, *_):
                if name in TRAINING_PACKAGES:
                    raise ModuleNotFoundError(name, name=name)
        sys.meta_path.insert(0, Without)
        from sleepfc_jax.cli.main import main
        sys.exit(max(map(main, json.loads(sys.argv[1]))))"""
    words = json.dumps([list(map(str, command)) for command in commands])
    return subprocess.run([sys.executable, "-c", code, words], capture_output=True, text=True)


def sine(seconds=60, rate=100, hz=10, amplitude=100):
    return amplitude * np.sin(2 * np.pi * hz * np.arange(round(seconds * rate)) / rate)


def noise(seconds=60, rate=100, seed=0):
    return np.random.default_rng(seed).normal(0, 20, round(seconds * rate))


def eeg(seconds=60, rate=100, seed=0):
    """Noise with an alpha rhythm, which is the least that passes for EEG."""
    background = noise(seconds, rate, seed)
    t = np.arange(len(background)) / rate
    return background + 15 * np.sin(2 * np.pi * 10 * t) * (1 + np.sin(t))


def channel(
    label="EEG C4-M1", samples=None, rate=100, unit="uV", physical=("-500", "500"), digital=("-32000", "32000")
):
    """`samples` are stored as if the ranges were the default ones."""
    samples = sine(rate=rate) if samples is None else samples
    stored = np.round(samples * 64).astype("<i2").view(np.uint8).reshape(-1, 2 * rate)
    return [label, "", unit, *physical, *digital, "", str(rate), ""], stored


def annotations(records):
    """An annotation channel, from each record's bytes."""
    size = max(map(len, records)) // 2 + 1
    stored = np.array([list(record.ljust(2 * size, b"\0")) for record in records], np.uint8)
    return ["EDF Annotations", "", "", "-1", "1", "-32768", "32767", "", str(size), ""], stored


def write_edf(path, *channels, pad=b" ", tail=b"", **fields):
    channels = channels or [channel()]
    header = {
        "version": ("0", 8),
        "patient": ("X", 80),
        "recording": ("X", 80),
        "date": ("02.03.20", 8),
        "time": ("22.30.00", 8),
        "bytes": (str(256 * (len(channels) + 1)), 8),
        "kind": ("", 44),
        "records": (str(len(channels[0][1])), 8),
        "record_s": ("1", 8),
        "count": (str(len(channels)), 4),
    }
    parts = [(fields.get(name, default), size) for name, (default, size) in header.items()]
    parts += [(own[i], size) for i, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)) for own, _ in channels]
    text = b"".join((part if isinstance(part, bytes) else part.encode()).ljust(size, pad) for part, size in parts)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text + np.hstack([stored for _, stored in channels]).tobytes() + tail)
    return path


def write_annotated(path, seconds, *notes, seed=0):
    """An EDF+ recording. Each note is an onset, a duration and a text."""
    records = [b"+%d\x14\x14\0" % second for second in range(seconds)]
    for i, (onset_s, duration_s, text) in enumerate(notes):
        records[i] += b"+%g\x15%g\x14%s\x14\0" % (onset_s, duration_s, text.encode())
    return write_edf(path, channel(samples=eeg(seconds, seed=seed)), annotations(records), kind="EDF+C")


def write_night(folder, name, stages=("W", "N1", "N2", "N2"), label="EEG C4-M1", seed=0):
    path = write_edf(folder / f"{name}.edf", channel(label, eeg(30 * len(stages), seed=seed)))
    (folder / f"{name}.txt").write_text("\n".join(stages))
    return path


def write_nemar_night(folder, person, stages, session=None):
    """A night of ISRUC as NEMAR has it. Its column `value` has 5 for W, which is REM under the R&K rules."""
    parts = [f"sub-{person}", *([f"ses-{session}"] if session else [])]
    stem = folder.joinpath(*parts, "eeg", "_".join([*parts, "task-sleep"]))
    signal = eeg(30 * len(stages), seed=list(stem.name.encode()))
    write_edf(Path(f"{stem}_eeg.edf"), channel("C4-A1", signal))
    values = {"N1": 1, "N2": 2, "N3": 3, "R": 4, "W": 5, "U": 6}
    rows = (f"{30.0 * i}\t30.0\tSleep stage {stage}\t{values[stage]}\t{3000 * i}\n" for i, stage in enumerate(stages))
    Path(f"{stem}_events.tsv").write_text("onset\tduration\ttrial_type\tvalue\tsample\n" + "".join(rows), "utf-8-sig")
    return Path(f"{stem}_events.tsv")


def training_batch(windows, seed, step):
    """The signal and the labels of one step."""
    picks, labels = windows.batches(seed, range(step, step + 1))
    return windows._window.cut([(windows.signals[night], stop) for night, stop in zip(*picks, strict=True)]), labels


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def reviewers(path):
    """The reviewer's stages in a reviewed file, by epoch."""
    return {int(row["epoch"]): row["stage"] for row in read_rows(path) if row["source"] == "reviewer"}


def probabilities(rows):
    return np.array([[row[f"p_{stage}"] for stage in ("W", "N1", "N2", "N3", "REM")] for row in rows], float)


def assert_refused(result, *phrases):
    """Status 2, and one message that holds the phrases."""
    status, out, err = result
    errors = [line for line in err.splitlines() if line.startswith("error: ")]
    assert (status, out, len(errors)) == (2, "", 1), err
    assert "Traceback" not in err
    for phrase in phrases:
        assert phrase in errors[0]


@st.composite
def damaged(draw, content, start=0, stop=None):
    """The bytes with a few places overwritten, and sometimes cut short."""
    content = bytearray(content)
    plausible = st.sampled_from(
        [b"-1", b"0", b"99999999", b"1e308", b"nan", b"inf", b"        ", b'"', b",", b"\n", b":"]
    )
    places = st.integers(start, (stop or len(content)) - 1)
    for at, patch in draw(
        st.lists(st.tuples(places, plausible | st.binary(min_size=1, max_size=4)), min_size=1, max_size=3)
    ):
        content[at : at + len(patch)] = patch
    return bytes(content[: draw(st.one_of(st.none(), st.none(), st.integers(0, len(content))))])
