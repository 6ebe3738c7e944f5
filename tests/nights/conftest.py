import pytest

from tests.nights.lab import Lab


@pytest.fixture
def lab(sleepfc, tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    for slow in ("distributions", "stacked_hypnograms", "write_page"):
        monkeypatch.setattr(f"sleepfc_jax.report.cohort_report.{slow}", lambda *_, **__: None)
    return Lab(sleepfc)
