"""Reads a manifest: a table that gives each night's recording, hypnogram and subject."""

import unicodedata
from pathlib import Path

from sleepfc_jax.data.sources import Source
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.formats.hypnograms.times import parse_number
from sleepfc_jax.formats.night_outputs import recording_stem
from sleepfc_jax.formats.recording_files import is_recording
from sleepfc_jax.formats.table import read_records
from sleepfc_jax.formats.text import encoding_is_guessed

_SAVE_AS_UTF_8 = "Save the manifest as UTF-8 (in Excel, CSV UTF-8), or as .xlsx"


def read_manifest(manifest: Path, hypnogram_dir: Path | None) -> tuple[list[Source], list[str]]:
    """Returns its nights, and warnings."""
    if is_recording(manifest):
        raise InputError(manifest, "data.dir names one recording", "Name its folder, or a manifest.")
    rows = read_records(manifest, ("recording", "subject"), "A manifest has the columns recording,hypnogram,subject.")
    guessed = encoding_is_guessed(manifest.read_bytes())

    def locate(cell: str, line: int, folder: Path) -> Path:
        path = folder / _as_path(cell).expanduser()
        if not path.is_file():
            remedy = (
                f"{_SAVE_AS_UTF_8}."
                if guessed and not cell.isascii()
                else f"Give paths from {folder}, or absolute ones."
            )
            raise InputError(manifest, f"line {line} names {cell!r}, which is not a file", remedy)
        return path

    sources = []
    spellings: dict[str, str] = {}
    for line, row in rows:
        subject = _subject(manifest, line, row["subject"])
        # Names that look alike must be one person, or that person could be in both training and test.
        if (other := spellings.setdefault(subject.casefold(), subject)) != subject:
            cause = f"line {line} has {subject!r}, and an earlier one {other!r}"
            raise InputError(manifest, cause, "Use one spelling.")
        recording = locate(row["recording"], line, manifest.parent)
        hypnograms = (locate(row["hypnogram"], line, hypnogram_dir or manifest.parent),) if row.get("hypnogram") else ()
        if (shift_s := parse_number(row.get("hypnogram_shift", ""))) is None and row.get("hypnogram_shift"):
            raise InputError(manifest, f"line {line} has the shift {row['hypnogram_shift']!r}", "Give seconds.")
        name = _as_path(row["recording"]).with_name(recording_stem(recording)).as_posix()
        sources.append(Source(name, subject, recording, hypnograms, row.get("channel", ""), shift_s, is_listed=True))

    if guessed and (names := [repr(subject) for subject in spellings.values() if not subject.isascii()]):
        cause = f"{manifest.name} is not in UTF-8, so its encoding was taken to be Windows-1252"
        return sources, [f"{cause}, which gives the subjects {listing(names, 3)}. If those are wrong: {_SAVE_AS_UTF_8}"]
    return sources, []


def _subject(manifest: Path, line: int, cell: str) -> str:
    if not cell:
        raise InputError(manifest, f"line {line} has no subject", "Say whose night it is.")
    # Programs write these marks for letters that an encoding lacks, so different people may have become the same.
    if "?" in cell or "\N{REPLACEMENT CHARACTER}" in cell:
        cause = f"line {line} has the subject {cell!r}, whose letters seem to have been lost in its encoding"
        raise InputError(manifest, cause, f"{_SAVE_AS_UTF_8}, and check the names.")
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def _as_path(cell: str) -> Path:
    return Path(cell.replace("\\", "/"))
