"""Simulated nights, written as real files in each dataset's layout."""

import datetime as dt
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import resample_poly

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.files.atomic import atomic_path, write_text
from sleepfc_jax.formats.recordings.annotations import Annotation
from sleepfc_jax.formats.recordings.edf_header import SIMULATOR
from sleepfc_jax.formats.recordings.edf_writer import write_annotations, write_signals
from sleepfc_jax.simulator.amplifier import add_artefacts, other_lead, tilt
from sleepfc_jax.simulator.eyes_and_chin import Sleeper, emg, eog
from sleepfc_jax.simulator.hypnogram import simulate_stages
from sleepfc_jax.simulator.rhythms import ongoing_eeg
from sleepfc_jax.simulator.state import Person, State
from sleepfc_jax.simulator.variety import HEADBANDS, VariedState, wearing_a_headband
from sleepfc_jax.simulator.waves import Wave, add_waves
from sleepfc_jax.stages import EPOCH_S, Stages, runs, stage_names
from sleepfc_jax.system.parallel import in_parallel
from sleepfc_jax.system.source_code import code_hash

_START = dt.datetime(2000, 1, 1, 23)
_RK_CODES = "01235"
_SPARE_LEADS = ("EEG F4-M1", "EEG O2-M1", "EEG C3-M2", "EEG F3-M2", "EEG O1-M2")


def simulate_night(seed: int, subject: int, hours: float, rate_hz: int, varied: bool = False) -> tuple[Wave, Stages]:
    """Returns one simulated EEG lead in µV, and its stages."""
    return _simulate(seed, subject, hours, rate_hz, varied)[:2]


def _simulate(seed: int, subject: int, hours: float, rate_hz: int, varied: bool) -> tuple[Wave, Stages, Sleeper]:
    rng = np.random.default_rng([seed, subject])
    person = Person.draw(rng)
    if varied and rng.random() < HEADBANDS:
        person = wearing_a_headband(rng, person)
    stages = simulate_stages(rng, person, round(hours * 3600 / EPOCH_S))
    state = (VariedState if varied else State)(rng, person, stages)
    eeg = ongoing_eeg(rng, person, state, rate_hz)
    events = add_waves(rng, person, state, eeg, rate_hz)
    if varied:  # `add_artefacts` tilts it once more
        eeg = tilt(rng, eeg, rate_hz)
    return add_artefacts(rng, state, eeg, rate_hz), state.stages_of(eeg), Sleeper(person, state, eeg, events, rate_hz)


def _write_names(path: Path, stages: Stages) -> None:
    write_text(path, "".join(f"{name}\n" for name in stage_names(stages)))


def _write_codes(path: Path, stages: Stages) -> None:
    write_text(path, "".join(f"{_RK_CODES[stage]}\n" for stage in stages))


def _write_edf(path: Path, stages: Stages) -> None:
    bouts = [Annotation(a * EPOCH_S, (b - a) * EPOCH_S, f"Sleep stage {'W123R'[stages[a]]}") for a, b in runs(stages)]
    overrun = Annotation(len(stages) * EPOCH_S, 20 * EPOCH_S, "Sleep stage ?")  # as in nearly all the real files
    write_annotations(path, [*bouts, overrun], start=_START, equipment=SIMULATOR)


def _write_profusion(path: Path, stages: Stages) -> None:
    epochs = "".join(f"<SleepStage>{_RK_CODES[stage]}</SleepStage>\n" for stage in stages)
    body = f"<EpochLength>{EPOCH_S}</EpochLength>\n<SleepStages>\n{epochs}</SleepStages>"
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n<CMPStudyConfig>\n{body}\n</CMPStudyConfig>\n')


def _write_ucd_codes(path: Path, stages: Stages) -> None:
    write_text(path, "".join(f"{'02351'[stage]}\n" for stage in stages))


def _write_hmc(path: Path, stages: Stages) -> None:
    """Writes the stages and the lights twice, as a table at `path` and as EDF+ beside it."""
    names = (name.replace("REM", "R") for name in stage_names(stages))
    events = [Annotation(i * EPOCH_S, EPOCH_S, f"Sleep stage {name}") for i, name in enumerate(names)]
    events.insert(2, Annotation(EPOCH_S + 3.5, 0, "Lights off@@EEG F4-A1"))
    events.append(Annotation(len(stages) * EPOCH_S - 1.5, 0, "Lights on@@EEG Fpz-Cz"))
    write_annotations(path.with_suffix(".edf"), events, start=_START, equipment=SIMULATOR)
    lines = ["Date, Time, Recording onset, Duration, Annotation, Linked channel\n"]
    for onset_s, duration_s, text in events:
        clock, (event, _, channel) = _START + dt.timedelta(seconds=onset_s), text.partition("@@")
        lines.append(f"{clock:%d.%m.%y, %H.%M.%S}, {onset_s}, {duration_s}, {event}, {channel}\n")
    write_text(path, "".join(lines))


class _Files(NamedTuple):
    recording: str
    hypnogram: str
    write_stages: Callable[[Path, Stages], None]
    channel: str
    rate_hz: int
    numbers: Sequence[int] = range(1, 100_000)
    """The numbers that the subjects can have."""
    other_channels: tuple[str, ...] = ()
    eog: tuple[str, ...] = ("EOG E1-M2", "EOG E2-M2")
    """A single lead is the difference of the two eyes."""
    emg: str = "EMG chin"
    rates_hz: tuple[int, int] = (100, 200)
    """Of the EOG and the EMG. An EMG at 1 Hz is an envelope."""

    def eyes_and_chin(self, sleeper: Sleeper, kinds: Sequence[str], seed: Sequence[int]) -> dict[str, Wave]:
        """Both are always simulated, so that neither depends on whether the other was asked for."""
        rng, (eog_hz, emg_hz) = np.random.default_rng(seed), self.rates_hz
        eyes = [resample_poly(lead, eog_hz, self.rate_hz) for lead in eog(rng, sleeper)]
        eyes = eyes if len(self.eog) > 1 else [eyes[0] - eyes[1]]
        chin = emg(rng, sleeper, emg_hz if emg_hz > 1 else 200)
        chin = chin if emg_hz > 1 else np.diff(chin, prepend=chin[0]).reshape(-1, 200).std(1)
        return (dict(zip(self.eog, eyes, strict=True)) if "eog" in kinds else {}) | (
            {self.emg: chin} if "emg" in kinds else {}
        )


LAYOUTS = {
    "custom": _Files("sim-{:03}.edf", "sim-{:03}.txt", _write_names, "EEG C4-M1", 100),
    "isruc": _Files(
        "{0}/{0}.rec",
        "{0}/{0}_1.txt",
        _write_codes,
        "C4-A1",
        200,
        eog=("LOC-A2", "ROC-A1"),
        emg="X1",
        rates_hz=(200, 200),
    ),
    "sleep_edf": _Files(
        "SC4{:02}1E0-PSG.edf",
        "SC4{:02}1EC-Hypnogram.edf",
        _write_edf,
        "EEG Fpz-Cz",
        100,
        range(100),
        ("EEG Pz-Oz",),
        eog=("EOG horizontal",),
        emg="EMG submental",
        rates_hz=(100, 1),
    ),
    "shhs": _Files(
        "edfs/shhs1-{}.edf",
        "annotations/shhs1-{}-profusion.xml",
        _write_profusion,
        "EEG",
        125,
        range(200_001, 300_000),
        eog=("EOG(L)", "EOG(R)"),
        emg="EMG",
        rates_hz=(50, 125),
    ),
    "hmc": _Files(
        "recordings/SN{:03}.edf",
        "recordings/SN{:03}_sleepscoring.txt",
        _write_hmc,
        "EEG C4-M1",
        256,
        [number for number in range(1, 155) if number not in (14, 64, 135)],
        ("EEG F4-M1", "EEG O2-M1", "EEG C3-M2"),
        rates_hz=(256, 256),
    ),
    "ucddb": _Files(
        "ucddb{:03}.rec",
        "ucddb{:03}_stage.txt",
        _write_ucd_codes,
        "C4A1",
        128,
        [number for number in range(2, 29) if number not in (4, 16)],
        ("C3A2",),
        eog=("Lefteye", "RightEye"),
        emg="EMG",
        rates_hz=(64, 64),
    ),
}


def write_cohort(
    folder: Path,
    *,
    subjects: int,
    hours: float,
    seed: int,
    varied: bool = False,
    layout: str = "custom",
    complete: bool = False,
    kinds: Sequence[str] = ("eeg",),
) -> None:
    """Writes one simulated night per subject, with at least these kinds of channel. They never change the EEG.

    Existing files are an error, unless `complete` is set. Then only the nights with a missing file are written.
    """
    files = LAYOUTS[layout]
    if not (1 <= subjects <= len(files.numbers) and 0.05 <= hours <= 96 and seed >= 0):
        remedy = f"Give 1 to {len(files.numbers):,} subjects, 0.05 to 96 hours, and a seed of at least 0."
        raise InputError(folder, f"{subjects} subjects of {hours:g} hours with seed {seed} can't be simulated", remedy)
    numbers = files.numbers[:subjects]
    paths = [(folder / files.recording.format(n), folder / files.hypnogram.format(n)) for n in numbers]
    if not complete and (taken := [path for pair in paths for path in pair if path.exists()]):
        raise InputError(taken[0], "it exists already", "Simulate into a new folder.")

    def write(subject: int) -> None:
        eeg, stages, sleeper = _simulate(seed, subject, hours, files.rate_hz, varied)
        recording, hypnogram = paths[subject]
        if not hypnogram.exists():
            files.write_stages(hypnogram, stages)
        rng = np.random.default_rng([seed, subject, 1])
        spare = [name for name in _SPARE_LEADS if name not in files.other_channels]
        names = [*files.other_channels, *spare][: max(len(files.other_channels), kinds.count("eeg") - 1)]
        leads = {files.channel: eeg} | {name: other_lead(eeg, rng) for name in names}
        if set(kinds) - {"eeg"}:
            leads |= files.eyes_and_chin(sleeper, kinds, [seed, subject, 2])
        with atomic_path(recording, replace=False) as draft:
            write_signals(draft, leads, rate_hz=files.rate_hz, start=_START, equipment=SIMULATOR)

    if missing := [subject for subject, pair in enumerate(paths) if not all(path.exists() for path in pair)]:
        in_parallel(write, missing, "Simulating nights")


def cached_cohort(
    cache: Path, *, subjects: int, hours: float, seed: int, varied: bool = False, kinds: Sequence[str] = ("eeg",)
) -> Path:
    """Returns a cached folder of nights in the `custom` layout. It is made once per setting and simulator version."""
    channels = "".join(f"-{kind}" for kind in sorted(kinds)) * (len(kinds) > 1)
    folder = cache / f"{subjects}x{hours:g}h-seed{seed}{'-varied' * varied}{channels}-{code_hash(Path(__file__))[:8]}"
    write_cohort(folder, subjects=subjects, hours=hours, seed=seed, varied=varied, complete=True, kinds=kinds)
    return folder
