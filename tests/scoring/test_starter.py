import json

import numpy as np
import pytest
from scipy.signal import resample_poly

from sleepfc_jax import load_model
from sleepfc_jax.config.loading import load_config
from sleepfc_jax.formats.edf_recording import read_recording
from sleepfc_jax.formats.model_file import STARTER, read_model
from tests.builders import REAL_DATA, sine

NIGHT = REAL_DATA / "ucd" / "ucddb018.edf"


def test_it_is_small_and_came_from_the_shipped_config_and_simulated_nights():
    starter, config = read_model(STARTER), load_config("starter")
    assert STARTER.stat().st_size < 2e6
    assert (starter.provenance["simulated"], starter.provenance["subjects"]) == (True, [])
    assert len(starter.provenance["digests"]) == config.data.simulated.subjects
    assert starter.provenance["train"] == json.loads(config.train.to_json())


def test_it_is_the_default_and_every_output_says_what_it_is(sleepfc, cohort, tmp_path):
    status, _, err = sleepfc("score", cohort / "sim-001.edf", "--out", tmp_path)
    assert status == 0
    for text in (err, *((tmp_path / name).read_text() for name in ("sim-001.html", "sim-001.json", "summary.csv"))):
        assert "never seen a real night" in text


@pytest.mark.realdata
def test_it_agrees_with_a_scorer_however_the_night_was_recorded():
    def kappa(signal, rate_hz=128):
        return load_model().score(signal, rate_hz=rate_hz, hypnogram=NIGHT.with_suffix(".txt")).agreement["kappa"]

    signal = read_recording(NIGHT).samples
    changed = [kappa(-signal), kappa(1000 * signal), kappa(resample_poly(signal, 2, 1), 256)]
    changed += [kappa(signal + sine(len(signal) / 128, 128, hz, signal.std())) for hz in (50, 60)]
    assert kappa(signal) >= 0.75
    assert changed == pytest.approx([kappa(signal)] * 5, abs=0.03)


@pytest.mark.realdata
def test_it_finds_wake_and_deep_sleep_in_sixteen_other_people():
    others = [path for path in NIGHT.parent.glob("*.edf") if path != NIGHT]
    matrix = np.sum(
        [load_model().score(path, hypnogram=path.with_suffix(".txt")).agreement["confusion"] for path in others], 0
    )
    assert len(others) == 16
    assert min(matrix[stage, stage] / matrix[stage].sum() for stage in (0, 3)) >= 0.75
