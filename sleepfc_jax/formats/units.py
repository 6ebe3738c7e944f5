"""Units of voltage."""

import numpy as np

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.samples import Samples, thinned

_MICROVOLTS = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
_PLAUSIBLE_UV = (1.0, 1000.0)
"""The interquartile range of scalp EEG is some tens of microvolts."""


def microvolts_per(unit: str) -> float | None:
    """Returns the number of microvolts in one `unit`. A blank or unknown unit gives None, never volts."""
    name = unit.strip().casefold()  # also makes the micro sign a Greek mu
    for suffix in ("volts", "volt", "v"):
        if name.endswith(suffix):
            return _MICROVOLTS.get(name.removesuffix(suffix))
    return None


def check_unit(unit: str | None) -> None:
    if unit and microvolts_per(unit) is None:
        raise InputError("--unit (or data.unit)", f"{unit!r} is not a unit of voltage", "Use V, mV, uV or nV.")


def unit_warning(unit: str, samples_uv: Samples) -> str | None:
    """Returns a warning if the samples may not be in microvolts, and None otherwise."""
    remedy = "give the true unit with --unit (or data.unit)"
    if microvolts_per(unit) is None:
        return f"the unit {unit!r} is not a known voltage, so the values were read as µV; {remedy}"
    some = thinned(samples_uv, 100_000)
    low, high = np.percentile(some, [25, 75]) if some.size else (0, 0)
    if high > low and not _PLAUSIBLE_UV[0] <= high - low <= _PLAUSIBLE_UV[1]:
        return f"with the unit {unit}, the interquartile range is {high - low:.3g} µV, unusual for EEG; {remedy}"
    return None
