"""The result of scoring one night."""

import functools
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sleepfc_jax.analysis.staged_night import StagedNight
from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.errors import require_path
from sleepfc_jax.formats import FORMATS, parse_formats
from sleepfc_jax.formats.stored.night_files import NIGHT_COLUMNS
from sleepfc_jax.nights.files import recording_stem
from sleepfc_jax.nights.results import ResultsFolder
from sleepfc_jax.report.night_files import bouts, night_table, summary_row, write_night
from sleepfc_jax.report.wording import night_text

if TYPE_CHECKING:
    import mne
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ScoredNight(StagedNight):
    """The stages that a model gave to one recording. `Model.score` returns one.

    Attributes:
        stages: One stage for each whole 30 s epoch: "W", "N1", "N2", "N3", "REM", or "?" if there was no EEG.
        probabilities: An array of shape (epochs, 5), in the order of `STAGES`. It is NaN where the stage is "?".
        confidence: The probability of each epoch's stage.
        flags: For each epoch, "" or a flag. "gap", "flat" and "no_eeg" have no stage, and "clipped" and "artefact" do.
        leads: For each epoch, the leads that it was staged from.
        no_eeg_min: The minutes in bed in which no lead had EEG.
        statistics: The sleep statistics, as `sleep_statistics` gives them.
        agreement: Kappa and the other metrics against the hypnogram that was given, or None.
        channels: The leads that were scored.
        signal: The first lead as the model's preprocessing left it, of shape (epochs, 3000). For a model of several
            inputs, it has a last axis for those.
        warnings: Reasons to be careful with this result.

    Example:
        >>> night = sleepfc_jax.load_model().score("nights/a.edf")
        >>> minutes_asleep = night.statistics["total_sleep_min"]
    """

    _inputs: Epochs | None = None

    @functools.cached_property
    def signal(self) -> NDArray[np.float32]:
        """What the network's windows are cut from: (epochs, 3000) at 100 Hz, with a last axis for several inputs."""
        return self._inputs.with_every_input() if self._inputs and self._inputs.others else self.background.epochs

    def plot(self) -> "Figure":
        """Draws the spectrogram, the hypnogram and the probabilities. The least certain stretches are shaded.

        Returns:
            A Matplotlib figure. A notebook shows it at once, and a script shows it with `matplotlib.pyplot.show()`.

        Example:
            >>> night.plot().savefig("night.png")
        """
        from matplotlib import pyplot

        from sleepfc_jax.analysis.review_queue import least_certain
        from sleepfc_jax.report.night_report import night_figure

        return night_figure(self, least_certain(self.confidence), pyplot.figure)

    def to_frame(self) -> "pd.DataFrame":
        """Returns a pandas data frame with a row for each epoch, and the columns of the night's CSV file.

        Example:
            >>> doubtful = night.to_frame().query("confidence < 0.6")
        """
        import pandas as pd

        return pd.DataFrame(night_table(self).rows(), columns=list(NIGHT_COLUMNS))

    def to_annotations(self) -> "mne.Annotations":
        """Returns MNE annotations such as "Sleep stage N2", one for each bout. This needs MNE to be installed.

        The onsets count from the first sample that was scored, so they also fit a Raw that has been cropped.

        Example:
            >>> import mne
            >>> raw = mne.io.read_raw_edf("nights/a.edf", verbose=False)
            >>> raw = raw.set_annotations(night.to_annotations())
        """
        try:
            import mne
        except ImportError as error:
            raise ImportError(
                "to_annotations needs MNE. Install it with `pip install mne`, or with this package's mne extra."
            ) from error

        return mne.Annotations(*zip(*bouts(self), strict=True))

    def save(
        self, folder: str | os.PathLike[str], *, name: str | None = None, formats: str | Iterable[str] = FORMATS
    ) -> dict[str, Path]:
        """Writes the files that `sleepfc score` writes for a night.

        It replaces an earlier scoring of the same recording. If another file has the name, the new name gets a number.

        Args:
            folder: Where to write them. It is created if it does not exist.
            name: The name of the files, without an extension. The default is the name of the recording.
            formats: Any of "csv", "json", "edf" and "html". The default is all four.

        Returns:
            The path of the file for each format.

        Example:
            >>> report = night.save("scored")["html"]
        """
        source = self.background.source
        out = ResultsFolder(require_path("folder", folder), parse_formats(formats), self.background.inputs)
        files = out.files(out.free_name(name or recording_stem(Path(source.name)), *source[1:], len(self.stages)))
        write_night(self, files)
        return files

    def __repr__(self) -> str:
        warnings = f", warnings: {len(self.warnings)}" if self.warnings else ""
        return f"<ScoredNight {self.background.source.name}: {night_text(summary_row(self))}{warnings}>"
