"""Fetching Sleep-EDF from PhysioNet, or from a mirror of it."""

import logging
import re
import tempfile
import time
from pathlib import Path, PurePosixPath

import pooch
import requests

from sleepfc_jax.data.layouts import SLEEP_EDF_FILE, SLEEP_EDF_SUBJECTS
from sleepfc_jax.errors import InputError
from sleepfc_jax.progress import Status, show, track

PHYSIONET = "https://www.physionet.org/files/sleep-edfx/1.0.0/"
_CHECKSUMS = "SHA256SUMS.txt"
_TRIES = 4
_PAUSE_S = 1.0
_TRY_AGAIN = "Run the command again (complete files are kept), or try --mirror."

log = logging.getLogger(__name__)


def download(dataset: str, folder: Path, mirror: str | None = None) -> int:
    """Downloads the files that are missing or damaged, and returns the number of files in the dataset."""
    root = (mirror or PHYSIONET).rstrip("/") + "/"
    if not re.match(r"https?://.", root):
        raise InputError(
            "--mirror", f"{mirror!r} is not a web address", f"Give the URL of the folder with {_CHECKSUMS}."
        )
    with tempfile.TemporaryDirectory() as scratch:
        listed = _fetch(root + _CHECKSUMS, Path(scratch, _CHECKSUMS), None).read_bytes()
    wanted = needed_files(listed.decode("utf-8-sig", errors="replace"), dataset, root + _CHECKSUMS)
    folder.mkdir(parents=True, exist_ok=True)
    for name, checksum in track(wanted.items(), "Downloading", len(wanted)):
        _fetch(root + name, folder / PurePosixPath(name).name, checksum)
    return len(wanted)


def needed_files(listing: str, dataset: str, source: str) -> dict[str, str]:
    """Returns the checksum of each of the dataset's recordings and hypnograms, by path."""
    wanted = {}
    for checksum, name in re.findall(r"^([0-9a-fA-F]{64})\s+\*?(\S.*?)\s*$", listing, re.MULTILINE):
        if re.search(r"(^|[/\\])\.\.([/\\]|$)|^[/\\]|:", name):
            raise InputError(
                source, f"it lists {name!r}, which is outside the dataset's folder", "Use another --mirror."
            )
        match = re.fullmatch(f"sleep-cassette/{SLEEP_EDF_FILE}", name)
        if match and int(match["subject"]) < SLEEP_EDF_SUBJECTS[dataset]:
            wanted[name] = checksum.lower()
    if not wanted:
        raise InputError(source, "it lists none of Sleep-EDF's files", "Check --mirror.")
    return wanted


class _Bar:
    """A progress bar with the interface that pooch expects."""

    def __init__(self, name: str) -> None:
        self._name, self._bytes, self.total = name, 0, 0

    def update(self, size: int) -> None:
        self._bytes += size
        if self._bytes < self.total:
            show(Status(self._name, self._bytes, self.total, f"{self._bytes / 1e6:.0f} of {self.total / 1e6:.0f} MB"))

    def reset(self) -> None:
        pass  # pooch resets and refills a bar when it finishes, but `close` already finishes this one

    def close(self) -> None:
        show(Status(self._name, 1, 1))


def _fetch(url: str, path: Path, checksum: str | None) -> Path:
    """Downloads one file, with retries. pooch renames a temporary file at the end, so `path` is never incomplete."""
    pooch.get_logger().setLevel(logging.WARNING)
    for attempt in range(1, _TRIES + 1):
        downloader = pooch.HTTPDownloader(progressbar=_Bar(path.name), chunk_size=1 << 20, timeout=60)
        try:
            return Path(
                pooch.retrieve(url, checksum and f"sha256:{checksum}", path.name, path.parent, downloader=downloader)
            )
        except requests.RequestException as error:
            status = None if error.response is None else error.response.status_code
            cause = f"the server answered {status}" if status else f"the connection failed ({type(error).__name__})"
            if status in (401, 403, 404, 410):
                break
        except ValueError:
            cause = "its checksum does not match the listed one"
        if attempt < _TRIES:
            log.warning("%s: %s; trying again", url, cause)
            time.sleep(_PAUSE_S * attempt)
    raise InputError(url, cause, _TRY_AGAIN)
