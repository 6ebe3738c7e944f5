"""What a user can say about a hypnogram that its file does not say."""

import datetime as dt
import math
import numbers
import re
import zoneinfo
from dataclasses import dataclass, fields
from typing import Any

from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.hypnograms.names import parse_codes
from sleepfc_jax.formats.hypnograms.times import parse_utc_offset
from sleepfc_jax.stages import EPOCH_S


@dataclass(frozen=True)
class HypnogramOptions:
    """Each field is also a flag, a field of the config's `data` section, and a keyword in Python."""

    codes: str | None = None
    epoch_seconds: float | None = None
    stage_column: str | None = None
    time_zone: str | None = None
    """The zone of the recording's clock."""
    hypnogram_shift: float | None = None
    """Seconds to add to the hypnogram's times. Any value, even 0, says that the user has checked the alignment."""

    def __post_init__(self) -> None:
        for name in ("codes", "stage_column", "time_zone"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(name, f"it was given a value of type {type(value).__name__}", "Give text.")
        for name, least, most in (("epoch_seconds", 0.1, 600), ("hypnogram_shift", -math.inf, math.inf)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and least < float(value) < most):
                raise InputError(flag(name), f"{value!r} is not a possible number of seconds", "Give seconds.")
        if self.codes:
            parse_codes(self.codes)
        _ = self.zone

    @classmethod
    def of(cls, settings: Any) -> "HypnogramOptions":
        """Takes the options from the attributes of a config's `data` section, or of parsed flags."""
        return cls(**{field.name: getattr(settings, field.name) for field in fields(cls)})

    @property
    def epoch_s(self) -> float:
        return self.epoch_seconds or EPOCH_S

    @property
    def zone(self) -> dt.tzinfo | None:
        if not self.time_zone:
            return None
        if (offset_s := parse_utc_offset(re.sub(r"^(UTC|GMT)(?=[+-])", "", self.time_zone))) is not None:
            return dt.timezone(dt.timedelta(seconds=offset_s))
        try:
            return zoneinfo.ZoneInfo(self.time_zone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
            remedy = "Give a name such as Europe/Berlin, or an offset such as +01:00."
            raise InputError(flag("time_zone"), f"{self.time_zone!r} is not a known time zone", remedy) from error


DEFAULT_OPTIONS = HypnogramOptions()


def flag(name: str, value: object = None) -> str:
    """Names an option in a message, both as a flag and as a config field."""
    option = f"--{name.replace('_', '-')}"
    if value is None:
        return f"{option} (or data.{name})"
    text = f"{value:.10g}" if isinstance(value, float) else value
    return f"{option} {text} (or data.{name}={text})"
