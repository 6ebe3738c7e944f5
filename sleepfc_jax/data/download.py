"""Fetches an open dataset from its servers, or from a mirror."""

import contextlib
import hashlib
import json
import logging
import math
import os
import re
import shutil
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import CancelledError
from multiprocessing.pool import ThreadPool
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote, urljoin, urlsplit

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from sleepfc_jax.data.layouts import PART_SUFFIX
from sleepfc_jax.data.open_datasets import OPEN_DATASETS, OpenDataset
from sleepfc_jax.errors import InputError, listing
from sleepfc_jax.system.progress import Status, duration_text, show, track

_AT_ONCE = 4
_PAUSE_S = 1.0
_PAUSES = 6
"""Each pause is twice as long as the one before, so a download outlasts an outage of a minute."""
_LONGEST_WAIT_S = 900
_MOST_MISMATCHES = 3
_TIMEOUTS_S = 10, 60
"""The waits for a connection, and for the next bytes."""
_CHUNK_BYTES = 1 << 16
_TRY_AGAIN = "Run the command again (it continues where it stopped), or try another server with --mirror."

log = logging.getLogger(__name__)


class Listed(NamedTuple):
    """A file, as the dataset's list gives it."""

    path: str
    checksum: str = ""
    algorithm: str = "sha256"
    url: str = ""
    """Its own address, if the list has one."""

    def is_at(self, path: Path) -> bool:
        if not (path.is_file() and self.checksum):
            return path.is_file()
        # Git hashes a header and then the content.
        digest = hashlib.sha1(b"blob %d\0" % _size(path)) if self.algorithm == "git" else hashlib.new(self.algorithm)
        with path.open("rb") as file:
            return hashlib.file_digest(file, lambda: digest).hexdigest() == self.checksum.lower()


def download(dataset: str, folder: Path, mirror: str | None = None) -> int:
    """Downloads the files that are missing or damaged, and returns the number of files in the dataset."""
    facts = OPEN_DATASETS[dataset]
    if mirror is not None and not re.match(r"https?://([^/\s\[\]]+|\[[\da-fA-F:]+\](:\d+)?)(/|$)", mirror):
        remedy = f"Give the URL of the folder with {facts.listing}."
        raise InputError("--mirror", f"{mirror!r} is not a web address", remedy)
    if folder.exists() and not folder.is_dir():
        raise InputError(folder, "it is a file", "Give a folder for the dataset.")
    log.info("%s takes about %g GB. It will be saved in %s.", facts.title, facts.gigabytes, folder)
    roots = [mirror.removesuffix(facts.listing).rstrip("/") + "/"] if mirror else facts.roots
    client, source = _Client(roots, is_mirror=bool(mirror)), roots[0] + facts.listing
    with tempfile.TemporaryDirectory() as scratch:
        if cause := client.fetch(Listed(facts.listing), listed := Path(scratch, "list")):
            raise InputError(source, cause, _TRY_AGAIN)
        wanted = needed_files(listed.read_text("utf-8-sig", errors="replace"), dataset, source)

    folder.mkdir(parents=True, exist_ok=True)
    paths = {file: folder / (file.path if facts.is_bids else PurePosixPath(file.path).name) for file in wanted}
    missing = {file: path for file, path in track(paths.items(), "Checking files", len(paths)) if not file.is_at(path)}
    gigabytes, free = facts.gigabytes * len(missing) / len(paths), shutil.disk_usage(folder).free / 1e9
    if 0 < len(missing) < len(paths):
        log.info("%d of its %d files are left to download, about %.2g GB.", len(missing), len(paths), gigabytes)
    if free < gigabytes:
        log.warning("%s has only %.1f GB free, so the download may not fit", folder, free)
    if failed := client.fetch_all(missing):
        causes = listing([f"{paths[file].name}: {cause}" for file, cause in failed.items()], 3)
        raise InputError(folder, f"{len(failed)} of {len(paths)} files could not be fetched ({causes})", _TRY_AGAIN)
    return len(paths)


def needed_files(text: str, dataset: str, source: str) -> list[Listed]:
    """Reads a server's list of files, and returns the dataset's recordings and hypnograms."""
    wanted, facts = {}, OPEN_DATASETS[dataset]
    for file in _read_list(text, facts, source):
        if re.search(r"(^|[/\\])\.\.([/\\]|$)|^[/\\]|:", file.path):
            cause = f"it lists {file.path!r}, which is outside the dataset's folder"
            raise InputError(source, cause, "Use another --mirror.")
        match = re.fullmatch(facts.files, file.path)
        if match and int(match["subject"]) < facts.subject_limit:
            if not (file.checksum and file.algorithm in ("sha256", "sha1", "md5", "git")):
                raise InputError(source, f"it has no usable checksum for {file.path}", "Use another --mirror.")
            wanted[file.path] = file
    if not wanted:
        raise InputError(source, f"it lists none of {facts.title}'s files", "Check --mirror.")
    return list(wanted.values())


def _read_list(text: str, facts: OpenDataset, source: str) -> list[Listed]:
    if not facts.listing.endswith(".json"):
        lines = re.findall(r"^([0-9a-fA-F]{64})\s+\*?(\S.*?)\s*$", text, re.MULTILINE)
        return [Listed(path, checksum) for checksum, path in lines]
    try:
        # A row's `url` may expire, but its `bytes_url` does not.
        keys = "path", "checksum", "checksum_algorithm", "bytes_url"
        return [Listed(*(str(row.get(key) or "") for key in keys)) for row in json.loads(text)]
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(source, "it is not a list of files", "Check --mirror, or try again later.") from error


class _TryFailedError(Exception):
    def __init__(self, cause: str, most_tries: float = math.inf) -> None:
        super().__init__(cause)
        self.most_tries = most_tries
        """After this many failures of the same cause, the address is given up."""


class _Client:
    """Fetches files from the first server that gives them. Its threads share what they learn about the servers."""

    def __init__(self, roots: Sequence[str], *, is_mirror: bool) -> None:
        self._roots, self._is_mirror = roots, is_mirror
        self._stop = threading.Event()
        self._not_before: dict[str, float] = {}
        """When each server that sent `Retry-After` may be asked again."""
        self._is_down = False
        """Whether a file has used up its pauses, and none has arrived since. The others then don't pause."""

    def fetch_all(self, paths: dict[Listed, Path]) -> dict[Listed, str]:
        """Returns the cause for each file that failed."""
        # Unlike an executor, this pool does not wait for a silent server after Ctrl-C or a full disk.
        with ThreadPool(_AT_ONCE) as threads:
            try:
                outcomes = threads.imap_unordered(lambda file: (file, self.fetch(file, paths[file])), paths)
                return {file: cause for file, cause in sorted(track(outcomes, "Downloading", len(paths))) if cause}
            finally:
                self._stop.set()

    def fetch(self, file: Listed, path: Path) -> str:
        """Returns why it failed, or nothing. The file grows as a part-file, so `path` is never incomplete."""
        path.parent.mkdir(parents=True, exist_ok=True)
        part, urls = path.with_name(path.name + PART_SUFFIX), self._addresses(file)
        failures, furthest, pauses = Counter[tuple[str, str]](), _size(part), 0
        while True:
            for url in sorted(urls, key=self._wait_s):
                try:
                    self._try(url, file, part)
                except _TryFailedError as failure:
                    failures[url, cause := str(failure)] += 1
                    if failures[url, cause] >= failure.most_tries:
                        urls.remove(url)
                else:
                    part.replace(path)
                    self._is_down = False
                    return ""
                # A poor connection may drop many times in a large file, so a try that gets further needs no pause.
                if _size(part) > furthest:
                    furthest, pauses = _size(part), 0
                    break
                furthest = furthest if part.exists() else 0
            else:
                if not urls:
                    return cause
                if self._is_down or pauses == _PAUSES:
                    self._is_down = True
                    return cause
                pause_s = max(_PAUSE_S * 2**pauses, min(map(self._wait_s, urls)))
                log.info("%s: %s; trying again in %s", PurePosixPath(file.path).name, cause, duration_text(pause_s))
                self._pause(pause_s)
                pauses += 1

    def _addresses(self, file: Listed) -> list[str]:
        """A mirror's list is often a plain copy, whose addresses still name the original server."""
        own = [urljoin(self._roots[0], file.url)] if file.url else []
        own = [url for url in own if not self._is_mirror or _server(url) == _server(self._roots[0])]
        return list(dict.fromkeys([*(root + quote(file.path) for root in self._roots), *own]))

    def _try(self, url: str, file: Listed, part: Path) -> None:
        self._check_patience(url)
        self._pause(self._wait_s(url))
        try:
            self._complete(url, part)
        except requests.RequestException as error:
            if error.response is None:
                tries = 1 if isinstance(error, ValueError) else math.inf  # a ValueError means a faulty address
                raise _TryFailedError(f"the connection failed ({type(error).__name__})", tries) from error
            status = error.response.status_code
            with contextlib.suppress(KeyError, InvalidHeader):
                wait_s = Retry().parse_retry_after(error.response.headers["Retry-After"])
                self._not_before[_server(url)] = time.monotonic() + wait_s
            self._check_patience(url)
            may_pass = status >= 500 or status in (408, 429)
            raise _TryFailedError(f"the server answered {status}", math.inf if may_pass else 1) from error
        if not file.is_at(part):
            part.unlink(missing_ok=True)
            raise _TryFailedError("its checksum does not match the listed one", _MOST_MISMATCHES)

    def _wait_s(self, url: str) -> float:
        return max(0, self._not_before.get(_server(url), 0) - time.monotonic())

    def _check_patience(self, url: str) -> None:
        if self._wait_s(url) > _LONGEST_WAIT_S:
            raise _TryFailedError(f"the server asks for a wait of {duration_text(self._wait_s(url))}", 1)

    def _pause(self, seconds: float) -> None:
        """Ends the thread's work if the download has been stopped."""
        if self._stop.wait(seconds):
            raise CancelledError

    def _complete(self, url: str, part: Path) -> None:
        """Adds the rest of the file to `part`, or starts again if the server can send only the whole file."""
        held, task = _size(part), part.stem
        # A range of a compressed answer would not be a range of the file.
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUTS_S) as response:
            if held and response.status_code == requests.codes.range_not_satisfiable:
                return  # nothing is left to send, and the checksum will show whether the part is right
            response.raise_for_status()
            done = held if response.status_code == requests.codes.partial_content else 0
            length = response.headers.get("Content-Length", "")
            total = done + int(length) if length.isdecimal() else 0
            try:
                with part.open("ab" if done else "wb") as file:
                    for chunk in response.iter_content(_CHUNK_BYTES):
                        done += file.write(chunk)
                        self._pause(0)
                        if done < total:
                            show(Status(task, done, total, f"{done / 1e6:.0f} of {total / 1e6:.0f} MB"))
                    file.flush()
                    os.fsync(file.fileno())
            finally:
                show(Status(task, 1, 1))
            if done < total:  # older releases of urllib3 do not notice this
                raise requests.ConnectionError


def _server(url: str) -> str:
    return urlsplit(url).netloc


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
