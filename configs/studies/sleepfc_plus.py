"""The recipe of sleepfc_plus, without each of its ingredients in turn."""

MODEL = "sleepfc_plus"

_RAW = {"highpass_hz": 0, "lowpass_hz": 0, "scaling": "none", "clip": 0, "notch_lines": False}

VARIANTS = {
    "All": {},
    "Without rescaled initial weights": {"train.initial_weights": "flax"},
    "Without filtering and scaling": {f"preprocessing.{name}": value for name, value in _RAW.items()},
    "Without warm-up": {"train.warm_up": 0},
    "Without averaging": {"train.average": 0},
    "Without augmentation": {"train.random_gain": 1, "train.random_sign": False},
    "Without a growing context": {"train.phase0.epochs": 0},
    # A batch of 8 would hold only 8 labels, so these two take the paper's batch size.
    "Without a label for every epoch": {"window.labels": "last", "train.batch_size": 32},
    "Without context": {"window.epochs": 1, "train.batch_size": 32},
    "Without adapting to the night": {f"adaptation.{step}": 0 for step in ("spectrum", "clusters", "smoothing")},
}
