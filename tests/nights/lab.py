"""A lab's project folder, and what each command finds in it. Only commands and files are used, as by a user."""

import json
import shutil
from pathlib import Path

import numpy as np

from tests.builders import channel, eeg, read_rows, write_edf

HEADINGS = "epoch,onset_s,stage,source,lights,recording_id,version"


class Lab:
    def __init__(self, sleepfc):
        self.sleepfc = sleepfc

    def record(self, path, seed, epochs=4):
        return write_edf(Path(path), channel(samples=eeg(30 * epochs, seed=seed)))

    def score(self, *words, formats="csv,json"):
        status, _, err = self.sleepfc("score", *words, "--out=scored", f"--formats={formats}", "--jobs=1")
        assert status == 0, err
        return err

    def summary(self):
        return read_rows(Path("scored/summary.csv"))

    def stats(self, *words, status=0):
        """The rows of `nights.csv`, and what was said."""
        shutil.rmtree("tables", ignore_errors=True)
        found, _, err = self.sleepfc("stats", *words, "--out=tables")
        assert found == status, err
        return read_rows(Path("tables/nights.csv")), err

    def inspect(self, *flags):
        status, out, err = self.sleepfc("inspect", "--config=custom", "--config.data.dir=nights", *flags, "--json")
        assert status == 0, err
        return json.loads(out)

    def review(self, path, stages, checked, night_id=""):
        rows = (
            f"{i},{30 * i},{stage},{'reviewer' if i in checked else 'model'},,{night_id},1"
            for i, stage in enumerate(stages.split())
        )
        Path(path).write_text("\n".join([HEADINGS, *rows]) + "\n")

    def rewrite(self, table, stages):
        """Makes a night's CSV file that of a model which gives these stages."""
        names = "W", "N1", "N2", "N3", "REM"
        shares = (",".join(map(str, np.eye(5)[names.index(stage)])) for stage in stages.split())
        rows = (
            f"{i},{30 * i},{stage},1.0,{own},,"
            for i, (stage, own) in enumerate(zip(stages.split(), shares, strict=True))
        )
        Path(table).write_text("\n".join([Path(table).read_text().splitlines()[0], *rows]) + "\n")


def epochs_by_stage(row):
    return {stage: n for stage in ("W", "N1", "N2", "N3", "REM") if (n := round(2 * float(row[f"{stage}_min"])))}
