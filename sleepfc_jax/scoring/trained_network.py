"""An exported network together with the record of what it was trained on."""

from pathlib import Path
from typing import Any

from sleepfc_jax.errors import InputError
from sleepfc_jax.evaluator.network import Network
from sleepfc_jax.formats.model_file import REMEDY, STARTER
from sleepfc_jax.formats.recording import Recording
from sleepfc_jax.scoring.provenance import Provenance, lead_warning
from sleepfc_jax.stages import EPOCH_S

_LONGEST_NIGHT_H = 14


class TrainedNetwork(Network):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self.provenance = Provenance.of(self.file.provenance)
        except (KeyError, TypeError) as error:
            raise InputError(path, f"its record of training is damaged ({error})", REMEDY) from error

    @property
    def summary(self) -> dict[str, Any]:
        """For a night's outputs, which should name no other people and no folders."""
        file = "starter" if self.path == STARTER else f"{self.path.absolute().parent.name}/{self.path.name}"
        return {"file": file, "name": self.name, "trained_on_simulated_only": self.provenance.simulated}

    def warnings_for(self, recording: Recording) -> list[str]:
        """The ways in which this recording differs from what the network was trained on."""
        provenance = self.provenance
        return lead_warning(provenance, recording.channel) + provenance.caveats + self._length_warning(recording)

    def _length_warning(self, recording: Recording) -> list[str]:
        """Without labels a recording can't be trimmed, and hours of daytime then change its scale."""
        hours, settings = recording.epochs * EPOCH_S / 3600, self.preprocessing
        scaled_over_sleep = self.provenance.trimmed and settings.scaling != "none" and not settings.legacy_trimming
        if not scaled_over_sleep or hours <= _LONGEST_NIGHT_H:
            return []
        return [
            f"the recording lasts {hours:.0f} hours, but the model was trained on nights scaled over the sleep period; "
            "for reliable stages, crop the recording to the night"
        ]
