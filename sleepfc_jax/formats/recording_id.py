"""Identifies a recording by its content, without reading all of it."""

import hashlib
from pathlib import Path

from sleepfc_jax.formats.recordings.mne_files import companions

_PLACES, _BYTES = 64, 8192


def recording_id(recording: Path) -> str:
    """Hashes the size and samples from all over the file, so that it may be moved, renamed or anonymised."""
    signals = max([recording, *companions(recording)], key=lambda path: path.stat().st_size)
    size = signals.stat().st_size
    digest = hashlib.sha256(b"%d" % size)
    with signals.open("rb") as file:
        for place in range(1, _PLACES):
            file.seek(max(256, size * place // _PLACES))  # EDF's patient fields are in the first 256 bytes
            digest.update(file.read(_BYTES))
    return f"r{digest.hexdigest()[:12]}"  # the letter keeps a spreadsheet from taking it for a number
