"""The manual, and the code of the README and the tutorials.

Nothing is downloaded, and every model is small and trains for two steps.
"""

import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pytest

from sleepfc_jax import api, load_config, sleep_statistics
from sleepfc_jax.catalog import REGISTERED
from sleepfc_jax.cli.main import build_parser
from sleepfc_jax.cli.options import split_overrides
from sleepfc_jax.config import loading
from sleepfc_jax.config.fields import flatten
from sleepfc_jax.formats.stored import reviewed_file
from sleepfc_jax.formats.stored.night_files import NIGHT_COLUMNS
from sleepfc_jax.formats.stored.run_folder import PREDICTION_COLUMNS
from tests.builders import ROOT, TINY


def blocks(page):
    return re.findall(r"```(sh|python|text)\n(.*?)```", page.read_text(), re.DOTALL)


def commands(code):
    lines = code.replace("\\\n", "").replace("python launch/train.py", "sleepfc train").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sleepfc ")]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    for words in (words for kind, code in blocks(page) if kind == "sh" for words in commands(code)):
        build_parser().parse_args(split_overrides(words)[0])
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_reference_is_up_to_date_and_names_every_field_statistic_and_column():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert runpy.run_path(ROOT / "docs" / "reference.py")["updated"](text) == text, "Run `python docs/reference.py`."

    described = set(re.findall(r"\w+", re.sub(r"<!-- generated.*?<!-- end -->", "", text, flags=re.DOTALL)))
    fields = {name.rpartition(".")[2] for name in flatten(load_config("custom")) if not name.startswith("model.")}
    statistics = {name for name in sleep_statistics(["W"]) if not re.match(r"(N[123]|REM)_|W_to", name)}
    columns = {*NIGHT_COLUMNS, *reviewed_file.COLUMNS, *PREDICTION_COLUMNS}
    assert (fields | statistics | columns) - described == set()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial-research.md", "docs/tutorial-lab.md"])
def test_a_pages_code_makes_the_files_that_it_names(sleepfc, tmp_path, monkeypatch, page):
    tiny, checked, served = load_config(TINY), api._checked, []

    def shrunk(config):
        config = checked(config)
        config.train.update(max_steps=2, validate_every=2, batch_size=tiny.train.batch_size, rehearsal=0)
        config.data.simulated.update(subjects=min(config.data.simulated.subjects, 12), hours=0.5)
        if config.model.name == "sleepfc_lite" and not config.train.init:
            config.update(model=tiny.model, window=tiny.window)
        elif config.model.name == "sleepfc":
            config.model.update(block_widths=(4,) * 5, block_depths=(1,) * 5, width=8, layers=1, heads=1, hidden=4)
            config.update(window={"epochs": 1}, cv={"folds": 2, "validation_subjects": 1}, train={"phases": 1})
        return config

    monkeypatch.setattr(api, "_checked", shrunk)
    monkeypatch.setattr(
        "sleepfc_jax.studies.definition.load_config", lambda *a, **k: shrunk(loading.load_config(*a, **k))
    )
    monkeypatch.setattr("waitress.server.BaseWSGIServer.run", lambda server: served.append(server.close()))
    monkeypatch.setattr("webbrowser.open", lambda url: None)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    Path("configs").symlink_to(ROOT / "configs")
    text, registered = (ROOT / page).read_text(), set(REGISTERED)
    for name, code in re.findall(r"Save this as `(.+?)`.*?```\w+\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(code)
    for kind, code in blocks(ROOT / page):
        if kind == "python" and not code.startswith("# "):
            exec(code, {})
        for line in code.splitlines() if kind == "sh" else ():
            if line.startswith("mkdir"):
                subprocess.run(line, shell=True, check=True)
            for words in commands(line):
                if words[0] == "download":
                    words = ["simulate", f"data/{words[1]}", f"--layout={words[1]}", "--subjects=4", "--hours=0.5"]
                elif words[0] == "check":
                    continue  # it has its own tests, and would take steps of the full-size model
                status, _, err = sleepfc(*words)
                assert status == 0, err
    for name in set(REGISTERED) - registered:
        del REGISTERED[name]

    assert len(served) == text.count("\nsleepfc review")
    files = set(re.findall(r"\b(?:runs(?!/lab-)|scored|tables|agreement)/[\w/-]+\.(?:npz|html|csv)", text))
    assert files
    assert [file for file in files if not Path(file).is_file()] == []
