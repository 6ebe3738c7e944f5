"""Finds a lab's own nights, in a folder or from a CSV manifest."""

import re
import unicodedata
from collections import defaultdict
from pathlib import Path

from sleepfc_jax.data.sources import Source, files_under, is_recording
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.table import read_records

_NEVER_HYPNOGRAMS = {".html", ".pdf", ".png", ".jpg", ".md5", ".bak", ".log", ".doc", ".docx", ".zip"}


def custom_sources(location: Path) -> list[Source]:
    manifests = (
        [location] if location.is_file() else [p for p in location.iterdir() if p.name.lower() == "manifest.csv"]
    )
    return _from_manifest(manifests[0]) if manifests else _from_folder(location)


def _from_folder(folder: Path) -> list[Source]:
    files = files_under(folder)
    recordings = {path: path.with_suffix("") for path in files if is_recording(path)}
    stems = set(recordings.values())
    beside = defaultdict(list)
    for path in files:
        if path not in recordings and path.suffix.lower() not in _NEVER_HYPNOGRAMS:
            # `a.b.txt` belongs to `a.b.edf` if there is one, and otherwise to `a.edf`.
            stem = path.with_name(re.sub(r"(?<=.)[-_ ]hypno(gram)?$", "", path.stem, flags=re.IGNORECASE))
            while stem not in stems and stem.suffix:
                stem = stem.with_suffix("")
            beside[stem].append(path)
    names = {path: stem.relative_to(folder).as_posix() for path, stem in recordings.items()}
    return [Source(names[path], names[path], path, tuple(beside[stem])) for path, stem in recordings.items()]


def _from_manifest(manifest: Path) -> list[Source]:
    if is_recording(manifest):
        raise InputError(manifest, "data.dir names one recording", "Name its folder, or a manifest.")
    rows = read_records(manifest, ("recording", "subject"), "A manifest has the columns recording,hypnogram,subject.")

    def locate(cell: str, line: int) -> Path:
        path = manifest.parent / Path(cell.replace("\\", "/")).expanduser()
        if not path.is_file():
            cause = f"line {line} names {cell!r}, which is not a file"
            raise InputError(manifest, cause, "Give absolute paths, or paths relative to the manifest's folder.")
        return path

    sources = []
    spellings: dict[str, str] = {}
    for line, row in rows:
        if not row["subject"]:
            raise InputError(manifest, f"line {line} has no subject", "Fill in the subject column.")
        recording = locate(row["recording"], line)
        hypnograms = (locate(row["hypnogram"], line),) if row.get("hypnogram") else ()
        name = Path(row["recording"].replace("\\", "/")).with_suffix("").as_posix()
        # Names that look alike must count as one person, or that person could be in both the training and test sets.
        subject = " ".join(unicodedata.normalize("NFKC", row["subject"]).split())
        if (other := spellings.setdefault(subject.casefold(), subject)) != subject:
            raise InputError(
                manifest, f"line {line} has {subject!r}, but an earlier line has {other!r}", "Use one spelling."
            )
        sources.append(Source(name, subject, recording, hypnograms, row.get("channel", "")))
    return sources
