import hashlib
import http.server
import json
import re
import shlex
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from email.utils import formatdate

import pytest

from sleepfc_jax.data import download
from sleepfc_jax.data.open_datasets import OPEN_DATASETS
from tests.builders import REAL_DATA, assert_refused, write_nemar_night

NIGHTS = ["SC4001E0-PSG.edf", "SC4001EC-Hypnogram.edf", "SC4192E0-PSG.edf", "SC4192EV-Hypnogram.edf"]
LISTED = [f"sleep-cassette/{name}" for name in (*NIGHTS, "SC4201E0-PSG.edf")] + ["sleep-telemetry/ST7011J0-PSG.edf"]


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, server = self.path.lstrip("/"), self.server
        server.asked[name.rpartition("/")[2]] += 1
        if refusal := server.refuse(name):
            self.send_response(refusal[0])
            self.send_header("Retry-After", refusal[1])
            self.end_headers()
            return
        content = server.files.get(name)
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.has_ranges else 0
        server.starts[name.rpartition("/")[2]].append(start)
        if content is None or start >= len(content):
            self.send_error(404 if content is None else 416)
            return
        content = content[start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: server.drop_after if server.drops[name] > 0 else None])
        server.drops[name] -= 1

    def log_message(self, *_):
        pass


def publish(server, files):
    sums = (f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in files.items())
    server.files = files | {"SHA256SUMS.txt": "".join(sums).encode()}


@contextmanager
def serving():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.asked, server.drops, server.starts = Counter(), Counter(), defaultdict(list)
        server.has_ranges, server.drop_after, server.refuse = True, 10, lambda name: None
        server.url = f"http://127.0.0.1:{server.server_port}/"
        publish(server, {name: name.encode() * 99 for name in LISTED})
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def mirror():
    with serving() as server:
        yield server


@pytest.fixture(autouse=True)
def official(monkeypatch):
    """Two servers that stand in for every dataset's own, so that no test can reach a real one."""
    monkeypatch.setattr(download, "_PAUSE_S", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving() as first, serving() as second:
        for name, facts in OPEN_DATASETS.items():
            monkeypatch.setitem(OPEN_DATASETS, name, facts._replace(roots=(first.url, second.url)[: len(facts.roots)]))
        yield first, second


@pytest.fixture
def fetch(sleepfc, mirror, tmp_path):
    return lambda: sleepfc(
        "download", "sleep_edf_20", tmp_path / "data", f"--mirror=http://127.0.0.1:{mirror.server_port}"
    )


def held(tmp_path):
    return sorted(path.name for path in tmp_path.rglob("*") if path.is_file())


def test_only_the_needed_files_are_fetched_and_a_dropped_one_is_tried_again(fetch, mirror, tmp_path):
    mirror.drops[LISTED[2]] = 2
    assert fetch()[0] == 0
    assert (held(tmp_path), mirror.asked[NIGHTS[2]]) == (NIGHTS, 3)
    assert (tmp_path / "data" / NIGHTS[2]).read_bytes() == mirror.files[LISTED[2]]


@pytest.mark.parametrize(("content", "cause"), [(b"wrong", "checksum"), (None, "404")])
def test_a_failure_spares_the_other_files_and_a_rerun_fetches_it(fetch, mirror, official, tmp_path, content, cause):
    right, mirror.files[LISTED[2]] = mirror.files[LISTED[2]], content
    assert_refused(fetch(), NIGHTS[2], cause)
    assert held(tmp_path) == [*NIGHTS[:2], NIGHTS[3]]
    assert not any(server.asked for server in official)
    mirror.files[LISTED[2]] = right
    (tmp_path / "data" / NIGHTS[1]).write_bytes(b"damaged since")
    assert fetch()[0] == 0
    assert (held(tmp_path), mirror.asked[NIGHTS[0]], mirror.asked[NIGHTS[1]]) == (NIGHTS, 1, 2)


@pytest.mark.parametrize("name", ["sleep-cassette/../../SC4011E0-PSG.edf", "/SC4011E0-PSG.edf", "..\\SC4011E0-PSG.edf"])
def test_a_name_outside_the_folder_stops_everything(fetch, mirror, tmp_path, name):
    mirror.files["SHA256SUMS.txt"] += f"{'0' * 64} {name}\n".encode()
    assert_refused(fetch(), "outside")
    assert (held(tmp_path), list(mirror.asked)) == ([], ["SHA256SUMS.txt"])


@pytest.mark.parametrize(
    ("part", "has_ranges", "starts"),
    [
        (slice(100), True, [100]),
        (slice(100), False, [0]),
        (slice(None), True, [len(LISTED[0]) * 99]),
        (slice(1, 101), True, [100, 0]),
    ],
    ids=["resumed", "no ranges", "complete", "damaged"],
)
def test_a_part_file_is_continued_where_that_is_possible(fetch, mirror, tmp_path, part, has_ranges, starts):
    mirror.has_ranges, content = has_ranges, mirror.files[LISTED[0]]
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / f"{NIGHTS[0]}.part").write_bytes(content[part])
    assert fetch()[0] == 0
    assert (held(tmp_path), mirror.starts[NIGHTS[0]]) == (NIGHTS, starts)
    assert (tmp_path / "data" / NIGHTS[0]).read_bytes() == content


def test_a_connection_may_drop_often_if_each_try_gets_further(fetch, mirror, tmp_path):
    content = bytes(range(256)) * 2048
    publish(mirror, {LISTED[0]: content})
    mirror.drop_after, mirror.drops[LISTED[0]] = 2**16, 99
    assert fetch()[0] == 0
    assert mirror.starts[NIGHTS[0]] == list(range(0, len(content), 2**16))
    assert (tmp_path / "data" / NIGHTS[0]).read_bytes() == content


def test_a_server_that_always_stops_at_one_place_is_given_up(fetch, mirror, tmp_path):
    publish(mirror, {LISTED[0]: bytes(2**17)})
    mirror.has_ranges, mirror.drop_after, mirror.drops[LISTED[0]] = False, 2**16, 99
    assert_refused(fetch(), NIGHTS[0], "connection failed")
    assert held(tmp_path) == [f"{NIGHTS[0]}.part"]


def test_the_second_server_is_asked_only_for_what_the_first_fails_to_give(sleepfc, official, tmp_path):
    first, second = official
    first.files[LISTED[0]], first.files[LISTED[1]] = None, b"wrong"
    first.refuse = lambda name: name == LISTED[2] and (500, "")
    assert sleepfc("download", "sleep_edf_20", tmp_path)[0] == 0
    assert held(tmp_path) == NIGHTS
    assert sorted(second.asked) == NIGHTS[:3]


def test_a_first_server_that_is_gone_or_asks_for_a_long_wait_is_passed_over(sleepfc, official, tmp_path):
    first, second = official
    first.refuse = lambda name: (429, "3600")
    assert sleepfc("download", "sleep_edf_20", tmp_path / "busy")[0] == 0
    assert list(first.asked) == ["SHA256SUMS.txt"]
    first.shutdown()
    first.server_close()
    assert sleepfc("download", "sleep_edf_20", tmp_path / "gone")[0] == 0
    assert [second.asked[name] for name in NIGHTS] == [2] * 4


def test_files_are_fetched_at_the_same_time(fetch, mirror):
    together = threading.Barrier(len(NIGHTS))

    def wait_for_the_others(name):
        if name in LISTED:
            together.wait(60)  # the time runs out only if the files are asked for one by one

    mirror.refuse = wait_for_the_others
    assert fetch()[0] == 0
    assert not together.broken


@pytest.mark.parametrize("spell", [lambda: "1", lambda: formatdate(time.time() + 2, usegmt=True)], ids=["s", "date"])
def test_nothing_is_asked_until_retry_after_has_passed(fetch, mirror, spell):
    times = []

    def busy_once(name):
        times.append(time.monotonic())
        return len(times) == 1 and (503, spell())

    mirror.refuse = busy_once
    assert fetch()[0] == 0
    assert times[1] - times[0] >= 0.99


def test_a_wait_of_hours_ends_the_download_with_that_reason(fetch, mirror):
    mirror.refuse = lambda name: name in LISTED and (503, "7200")
    assert_refused(fetch(), "4 of 4 files", "a wait of")


def test_the_pauses_outlast_a_minute_and_are_not_repeated_for_each_file(fetch, mirror, monkeypatch):
    pauses = []
    monkeypatch.setattr(download, "_AT_ONCE", 1)
    monkeypatch.setattr(download, "_PAUSE_S", 1)
    monkeypatch.setattr(download._Client, "_pause", lambda _, seconds: pauses.append(seconds))
    mirror.refuse = lambda name: name in LISTED and (502, "soon")
    assert_refused(fetch(), "4 of 4 files", "502")
    assert 60 < sum(pauses) < 70
    assert [mirror.asked[name] for name in NIGHTS] == [7, 1, 1, 1]


def publish_isruc(server, folder, origin):
    """NEMAR's layout, with a night of subgroup I that is not wanted. The list's addresses are those of `origin`."""
    for person in ("I001", *(f"III{number:03}" for number in range(1, 11))):
        write_nemar_night(folder, person, ["W", "N2", "R"] * 11)
    server.files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.*")}
    rows = []
    for path, content in server.files.items():
        git = hashlib.sha1(f"blob {len(content)}\0".encode() + content).hexdigest()
        algorithm, checksum = ("sha256", hashlib.sha256(content).hexdigest()) if path[-3:] == "edf" else ("git", git)
        rows.append(
            {"path": path, "size": len(content), "checksum_algorithm": algorithm, "checksum": checksum}
            | {"bytes_url": f"{origin.url}objects/{checksum}", "url": f"{origin.url}expired"}
        )
    server.files["manifest.json"] = json.dumps(rows).encode()
    return rows


def test_isruc_is_fetched_to_where_its_config_looks(sleepfc, mirror, official, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    publish_isruc(mirror, tmp_path / "served", origin=official[0])
    events = "sub-III004/eeg/sub-III004_task-sleep_events.tsv"
    right, mirror.files[events] = mirror.files[events], mirror.files[events].replace(b"N2", b"N3")
    advice = re.search("`sleepfc (download .*?)`", sleepfc("train", "--config=isruc")[2])[1].split()
    assert_refused(sleepfc(*advice, "--mirror", mirror.url), "1 of 20 files", "III004", "checksum")

    mirror.files[events] = right
    status, out, _ = sleepfc(*advice, "--mirror", mirror.url)
    assert (status, len(held(tmp_path / "data"))) == (0, 20)
    assert "Khalighi" in out
    assert not official[0].asked
    found = json.loads(sleepfc("inspect", *re.search("sleepfc train (.*)", out)[1].split(), "--json")[1])
    assert found["counts"] == {"W": 10, "N1": 0, "N2": 10, "N3": 0, "REM": 10}


def test_a_file_that_is_only_at_its_own_address_is_fetched_from_there(sleepfc, official, tmp_path):
    nemar, storage = official
    for row in publish_isruc(nemar, tmp_path / "served", origin=storage):
        storage.files[f"objects/{row['checksum']}"] = nemar.files.pop(row["path"])
    assert sleepfc("download", "isruc", tmp_path / "data")[0] == 0
    assert len(held(tmp_path / "data")) == 20


@pytest.mark.parametrize(
    ("manifest", "cause"),
    [
        (b"<html>Sign in</html>", "not a list of files"),
        (b'{"error": "busy"}', "not a list of files"),
        (b"[]", "none of"),
        (b'[{"path": "sub-III001/eeg/sub-III001_task-sleep_eeg.edf"}]', "no usable checksum"),
        (b'[{"path": "../sub-III001/eeg/sub-III001_task-sleep_eeg.edf"}]', "outside"),
    ],
)
def test_a_faulty_manifest_is_refused(sleepfc, mirror, tmp_path, manifest, cause):
    mirror.files["manifest.json"] = manifest
    assert_refused(sleepfc("download", "isruc", tmp_path, "--mirror", mirror.url), "manifest.json", cause)
    assert held(tmp_path) == []


def test_the_size_is_stated_before_anything_is_fetched(fetch, mirror):
    mirror.files.clear()
    assert "about 2 GB" in fetch()[2]


@pytest.mark.parametrize(
    ("dataset", "needed", "unneeded", "terms"),
    [
        ("hmc", ["SN001.edf", "SN001_sleepscoring.txt"], "LICENSE.txt", ["16 GB", "Attribution 4.0", "t79q-fr32"]),
        ("ucddb", ["ucddb002.rec", "ucddb002_stage.txt"], "ucddb002_lifecard.edf", ["0.8 GB", "Open Data", "C26C7D"]),
    ],
)
def test_open_cohorts_finds_a_download(sleepfc, mirror, tmp_path, monkeypatch, dataset, needed, unneeded, terms):
    monkeypatch.chdir(tmp_path)
    assert sleepfc("simulate", "served", "--layout", dataset, "--subjects=1", "--hours=0.1")[0] == 0
    served = tmp_path / "served"
    files = {path.relative_to(served).as_posix(): path.read_bytes() for path in served.rglob("*.*")}
    publish(mirror, files | {unneeded: b"unused"})
    address = f"--mirror=http://127.0.0.1:{mirror.server_port}"
    for folder in (["another place"], []):
        status, out, err = sleepfc("download", dataset, *folder, address)
        assert (status, [term for term in terms if term not in out + err]) == (0, [])
        assert held(tmp_path / (folder[0] if folder else f"data/{dataset}")) == needed
        flags = shlex.split(re.search("sleepfc fit (.*)", out)[1])
        status, out, err = sleepfc("inspect", *flags, "--json")
        assert (status, list(json.loads(out)["datasets"]), json.loads(out)["warnings"]) == (0, [dataset], [])
        assert "sleepfc download sleep_edf_78" in err


@pytest.mark.realdata
def test_physionets_own_list_gives_39_and_153_nights():
    listing = (REAL_DATA / "sleep-edf" / "SHA256SUMS.txt").read_text()
    assert [len(download.needed_files(listing, name, "")) for name in ("sleep_edf_20", "sleep_edf_78")] == [78, 306]
