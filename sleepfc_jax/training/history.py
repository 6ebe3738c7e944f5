"""Writes a fold's history to `history.csv`, and for TensorBoard."""

import shutil
from collections.abc import Sequence

from sleepfc_jax.formats.run_folder import FoldFolder, Validation


class History:
    """Both outputs are rebuilt from the checkpoints' history, so a resumed run neither loses nor repeats a row."""

    def __init__(self, folder: FoldFolder, *, tensorboard: bool) -> None:
        self._folder = folder
        self._rows: dict[tuple[int, int], Validation] = {}
        self._events = None
        if tensorboard:
            from tensorboardX import SummaryWriter  # slow to import, and off by default

            shutil.rmtree(folder.path / "tensorboard", ignore_errors=True)
            self._events = SummaryWriter(str(folder.path / "tensorboard"), flush_secs=5)

    @property
    def rows(self) -> list[Validation]:
        return list(self._rows.values())

    def add(self, rows: Sequence[Validation]) -> None:
        """Writes the rows that have not been written yet."""
        new = {row[:2]: row for row in rows if row[:2] not in self._rows}
        self._rows |= new
        self._folder.write_history(self.rows)
        for row in new.values():
            for name, value in zip(row._fields[2:], row[2:], strict=True):
                if self._events and value is not None:
                    self._events.add_scalar(f"phase_{row.phase}/{name}", value, row.step)

    def close(self) -> None:
        if self._events:
            self._events.close()
