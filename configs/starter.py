"""The starter model: `sleepfc_lite`, trained on simulated nights only.

    sleepfc fit --config starter

`docs/starter-model.md` gives its agreement with scorers on real EEG.
"""

from ml_collections import ConfigDict

from sleepfc_jax.config import default_config


def get_config(model: str = "sleepfc_lite") -> ConfigDict:
    config = default_config(model)
    # Many short nights are better than a few long ones, because EEG varies more between people than within a night.
    config.data.simulated.update(subjects=900, hours=1.7, seed=1, varied=True)
    config.data.keep_non_eeg = True
    config.preprocessing.restore = True
    config.cv.validation_subjects = 40
    config.model.update(stem_kernel=45, stem_band_pass=True)
    # Phase 2 would favour N1 and REM, which are the stages that simulation gets least right.
    config.train.update(phases=1, average=0.998, random_gain=2.5, equalise=True)
    # Longer training is better on simulated people, but learns the simulator's quirks, and is worse on real ones.
    config.train.update(max_steps=5000, validate_every=1000)
    # Simulated nights are easier than real ones, so a temperature fitted on them would leave the starter too sure.
    config.adaptation.update(temperature=1.8, smoothing=0.3)
    return config
