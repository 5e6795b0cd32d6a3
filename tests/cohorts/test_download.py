"""Downloads, from a server that each test starts on the loopback interface."""

import errno
import hashlib
import os
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from apnea_torch import InputError
from apnea_torch._cohorts import download, named

NOW = 1_700_000_000
SIGNAL = bytes(range(256)) * 40
UCDDB = {"ucddb002.rec": SIGNAL, "ucddb002_respevt.txt": b"events", "ucddb002_stage.txt": b"0"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.partition("/1.0.0/")[2]
        wanted = self.headers["Range"] if server.ranges else None
        server.requests.append((self.path, wanted))
        if server.faults.get(name):
            return self.fail(*server.faults[name].pop(0))
        if name not in server.files:
            return self.send_error(404)
        start = int(wanted[6:-1]) if wanted else 0
        if start >= len(server.files[name]):
            return self.send_error(416)
        body = server.files[name][start:]
        self.send_response(206 if wanted else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.most])

    def fail(self, status, retry_after=None):
        if status is None:
            return  # hang up without an answer
        self.send_response(status)
        if retry_after:
            self.send_header("Retry-After", retry_after)
        self.end_headers()

    def log_message(self, *_):
        pass


def publish(server, files):
    sums = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
    server.files = {**files, "SHA256SUMS.txt": sums.encode()}


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that the downloader would have slept. Its clock stands at NOW."""
    slept = []
    clock = SimpleNamespace(sleep=slept.append, time=lambda: NOW)
    monkeypatch.setattr(download, "time", clock, raising=False)
    return slept


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.most, server.ranges, server.faults = [], None, True, {}
        server.url = f"http://127.0.0.1:{server.server_port}/files"
        publish(server, {**UCDDB, "ucddb002_lifecard.edf": b"x", "../ucddb003.rec": b"x"})
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def fetch(server, root, cohort=named.ucddb, **options):
    return cohort(str(root), download=True, url=server.url, **options)


def visible(root):
    return {p.name: p.read_bytes() for p in root.rglob("[!.S]*") if p.is_file()}


def test_only_the_needed_files_are_fetched_and_only_once(server, tmp_path):
    assert [entry.name for entry in fetch(server, tmp_path / "new")] == ["ucddb002"]
    assert visible(tmp_path) == UCDDB
    assert server.requests[0] == ("/files/ucddb/1.0.0/SHA256SUMS.txt", None)
    fetch(server, tmp_path / "new")
    assert len(server.requests) == 4


def test_nothing_is_fetched_unasked(server, tmp_path):
    with pytest.raises(InputError, match=r"data\.download=true"):
        named.ucddb(str(tmp_path), url=server.url)
    assert server.requests == []


def test_a_download_goes_on_for_as_long_as_it_gets_further(server, tmp_path, pauses):
    server.most = 1000
    fetch(server, tmp_path)
    assert visible(tmp_path) == UCDDB
    starts = [wanted for path, wanted in server.requests if path.endswith(".rec")]
    assert starts == [None, *(f"bytes={start}-" for start in range(1000, 10001, 1000))]
    assert pauses == [1] * 10


def test_a_download_that_gets_no_further_ends_and_is_resumed_later(server, tmp_path, pauses):
    server.most, server.ranges = 2000, False
    with pytest.raises(InputError, match="stopped early"):
        fetch(server, tmp_path)
    assert visible(tmp_path) == {}
    assert pauses == [1, 2, 4, 8, 16, 32]
    server.most, server.ranges = None, True
    fetch(server, tmp_path)
    assert visible(tmp_path) == UCDDB
    assert ("/files/ucddb/1.0.0/ucddb002.rec", "bytes=2000-") in server.requests


@pytest.mark.parametrize("name", ["SHA256SUMS.txt", "ucddb002.rec"])
def test_a_busy_server_is_given_the_time_it_asks_for(server, tmp_path, pauses, name):
    date = formatdate(NOW + 90, usegmt=True)
    server.faults[name] = [(503,), (None,), (429, "45"), (503, date), (502, "soon")]
    fetch(server, tmp_path)
    assert visible(tmp_path) == UCDDB
    assert pauses == [1, 2, 45, 90, 16]


@pytest.mark.parametrize(
    ("fault", "message"), [((403,), "403"), ((503, "7200"), "wait 120 minutes")]
)
def test_a_refusal_or_a_long_closure_is_not_waited_out(server, tmp_path, pauses, fault, message):
    server.faults["ucddb002.rec"] = [fault]
    with pytest.raises(InputError, match=message):
        fetch(server, tmp_path)
    assert pauses == []


def test_a_rerun_hashes_only_the_files_that_changed(server, tmp_path, monkeypatch):
    fetch(server, tmp_path)
    hashed, sha256 = [], download._sha256
    monkeypatch.setattr(download, "_sha256", lambda path: hashed.append(path.name) or sha256(path))
    fetch(server, tmp_path)
    assert hashed == []

    os.utime(tmp_path / "ucddb002.rec", (NOW, NOW))
    (tmp_path / "ucddb002_stage.txt").unlink()
    fetch(server, tmp_path)
    fetch(server, tmp_path)
    assert hashed == ["ucddb002.rec", ".ucddb002_stage.txt.partial"]

    (tmp_path / "ucddb002.rec").write_bytes(SIGNAL[::-1])
    with pytest.raises(InputError, match="checksum differs"):
        fetch(server, tmp_path)


def test_a_download_needs_no_flock(server, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    fetch(server, tmp_path)
    assert visible(tmp_path) == UCDDB


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("held", [SIGNAL[:100], SIGNAL, b"wrong", SIGNAL + b"more"], ids=len)
def test_any_partial_file_ends_as_the_published_one(server, tmp_path, held, ranges):
    server.ranges = ranges
    (tmp_path / ".ucddb002.rec.partial").write_bytes(held)
    fetch(server, tmp_path)
    assert visible(tmp_path) == UCDDB


def test_a_corrupted_download_is_discarded(server, tmp_path):
    server.files["ucddb002.rec"] = SIGNAL[::-1]
    with pytest.raises(InputError, match=r"ucddb002\.rec: .* checksum"):
        fetch(server, tmp_path)
    assert not list(tmp_path.glob("*ucddb*"))


def test_a_users_own_file_is_never_replaced(server, tmp_path):
    (tmp_path / "ucddb002.rec").write_bytes(b"mine")
    with pytest.raises(InputError, match="checksum differs"):
        fetch(server, tmp_path)
    assert visible(tmp_path) == {"ucddb002.rec": b"mine"}


def test_a_missing_file_a_wrong_list_and_an_unwritable_root_are_named(server, tmp_path):
    with pytest.raises(InputError, match="lists none"):
        fetch(server, tmp_path, named.apnea_ecg)
    del server.files["ucddb002_stage.txt"]
    with pytest.raises(InputError, match=r"_stage\.txt: cannot download .*404"):
        fetch(server, tmp_path)
    with pytest.raises(InputError, match="cannot write"):
        fetch(server, tmp_path / "ucddb002.rec")


def test_the_other_cohorts_fetch_just_their_nights(server, tmp_path):
    wanted = ["a01r.hea", "a01r.dat", "a01r.apn"]
    publish(server, dict.fromkeys([*wanted, "a01.dat", "a01er.hea", "a05.apn"], b"x"))
    fetch(server, tmp_path / "ecg", named.apnea_ecg)
    assert set(visible(tmp_path / "ecg")) == set(wanted)

    ends = (".hea", ".mat", ".arousal", "-arousal.mat")
    names = [f"training/{n}/{n}{end}" for n in ("tr03-0029", "tr03-0005") for end in ends]
    publish(server, dict.fromkeys(names, b"x"))
    fetch(server, tmp_path / "2018", named.challenge2018, max_nights=1)
    assert set(visible(tmp_path / "2018")) == {f"tr03-0005{end}" for end in ends[:3]}
