"""Reads the settings that version 1 stored, so that old models and runs behave as they did."""

from collections.abc import Mapping
from typing import Any

_FOR_EVERY_MODEL = {"preprocessing.legacy_trimming": True, "data.ahi.all_visits": True}
_BY_MODEL: dict[str, dict[str, Any]] = {
    "sleepfcn": {"model.as_one_epoch": True},
    "tsanet": {"model.as_one_epoch": True, "model.attention": "full"},
}


def version_1_fields(model: object) -> dict[str, Any]:
    """Returns the fields that version 2 added, by dotted name, with the values that give version 1's behaviour."""
    return _FOR_EVERY_MODEL | _BY_MODEL.get(str(model), {})


def upgrade_settings(settings: Mapping[str, Any]) -> None:
    """Adds `version_1_fields` to the sections that `settings` has. An exported model has only some sections."""
    for name, value in version_1_fields(settings["model"].get("name")).items():
        *path, field = name.split(".")
        if path[0] in settings:
            section: Any = settings
            for key in path:
                section = section[key]
            section.setdefault(field, value)
