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
    def __init__(self, path: Path, backend: str = "numpy") -> None:
        super().__init__(path, backend)
        try:
            self.provenance = Provenance.of(self.file.provenance)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(path, f"its record of the training data is damaged ({error})", REMEDY) from error

    @property
    def summary(self) -> dict[str, Any]:
        """Describes the model for a night's output files, without subject names or the model's full path."""
        file = "starter" if self.path == STARTER else f"{self.path.absolute().parent.name}/{self.path.name}"
        return {"file": file, "name": self.name, "trained_on_simulated_only": self.provenance.simulated}

    def warnings_for(self, recording: Recording) -> list[str]:
        """Returns warnings about how this recording differs from the network's training data."""
        provenance = self.provenance
        return lead_warning(provenance, recording.channel) + provenance.caveats + self._length_warning(recording)

    def _length_warning(self, recording: Recording) -> list[str]:
        """Warns about a very long recording. It can't be trimmed without labels, so its daytime affects the scaling."""
        hours, settings = recording.epochs * EPOCH_S / 3600, self.preprocessing
        scaled_over_sleep = self.provenance.trimmed and settings.scaling != "none" and not settings.legacy_trimming
        if not scaled_over_sleep or hours <= _LONGEST_NIGHT_H:
            return []
        return [
            f"the recording lasts {hours:.0f} hours, but the model was trained on nights scaled over the sleep period; "
            "for reliable stages, crop the recording to the night"
        ]
