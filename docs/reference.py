"""Rewrites the parts of `reference.md` that follow from the code. A test checks that they are up to date."""

import argparse
import re
from pathlib import Path

from sleepfc_jax import default_config
from sleepfc_jax.catalog import MODELS
from sleepfc_jax.cli.main import build_parser
from sleepfc_jax.config.fields import flatten

PAGE = Path(__file__).with_name("reference.md")


def commands() -> str:
    [subparsers] = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    sections = []
    for name, parser in subparsers.choices.items():
        rows = [(f"`{_usage(action)}`", action.help or "") for action in parser._actions if action.dest != "help"]
        sections.append(f"### sleepfc {name}\n\n{parser.description}\n\n{_table(('Argument', 'Meaning'), rows)}")
    return "\n\n".join(sections)


def defaults() -> str:
    by_model = [flatten(default_config(model)) for model in MODELS]
    shared, own = [], []
    for field in sorted({field for fields in by_model for field in fields} - {"model.name"}):
        values = [f"`{fields[field]!r}`" if field in fields else "" for fields in by_model]
        if len(set(values)) == 1:
            shared.append((f"`{field}`", values[0]))
        else:
            own.append((f"`{field}`", *values))
    return f"{_table(('Field', *MODELS), own)}\n\n{_table(('Field', 'Default for every model'), shared)}"


def updated(text: str) -> str:
    for make in (commands, defaults):
        start, end = f"<!-- generated: {make.__name__} -->", "<!-- end -->"
        [old] = re.findall(f"{start}.*?{end}", text, re.DOTALL)
        text = text.replace(old, f"{start}\n{make()}\n{end}")
    return text


def _usage(action: argparse.Action) -> str:
    value = "|".join(map(str, action.choices)) if action.choices else action.metavar or ""
    return " ".join([*action.option_strings, str(value)]).strip()


def _table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [headings, ("---",) * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
