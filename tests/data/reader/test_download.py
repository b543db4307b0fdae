"""Downloads, against a server of our own on the loopback interface."""

import hashlib
import http.server
import threading
from types import SimpleNamespace

import pytest

from epibayes.data import limits
from epibayes.data.reader.bytes import download
from epibayes.data.reader.bytes.download import fetch
from epibayes.data.reading import read_counts
from epibayes.errors import DataError, OptionError

CONTENT = b"date,cases\n2020-03-01,5\n"
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    state = SimpleNamespace(content=CONTENT, requests=0, finished=threading.Event())

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if self.path == "/silent":
                state.finished.wait(10)
                return
            self.send_response(404 if self.path == "/missing" else 200)
            if self.path != "/unsized":
                self.send_header("Content-Length", len(state.content) + (self.path == "/cut"))
            self.end_headers()
            self.wfile.write(state.content)

        def log_message(self, *_):
            """Keep the test's output clean."""

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        state.address = f"http://127.0.0.1:{server.server_port}"
        yield state
        state.finished.set()
        server.shutdown()


def test_file_with_a_checksum_is_fetched_once(site, tmp_path):
    paths = {fetch(f"{site.address}/a.csv", CHECKSUM) for _ in range(2)}
    (path,) = paths
    assert (path.read_bytes(), path.parent, site.requests) == (CONTENT, tmp_path / "downloads", 1)
    path.write_bytes(b"damaged")
    assert fetch(f"{site.address}/a.csv", CHECKSUM.upper()).read_bytes() == CONTENT


def test_file_with_no_checksum_is_fetched_anew(site):
    assert read_counts(f"{site.address}/a.csv").tolist() == [5]
    site.content = CONTENT.replace(b",5", b",6")
    assert read_counts(f"{site.address}/a.csv").tolist() == [6]


def test_wrong_checksum_leaves_nothing_behind(site, tmp_path):
    with pytest.raises(DataError, match=f"checksum is {CHECKSUM}, not 0000"):
        fetch(f"{site.address}/a.csv", "0" * 64)
    assert not list((tmp_path / "downloads").iterdir())


@pytest.mark.parametrize(
    ("path", "cause"), [("missing", "404"), ("silent", "no answer"), ("cut", "connection failed")]
)
def test_failure_says_which_file_to_get(site, monkeypatch, path, cause):
    monkeypatch.setattr(download, "SILENCE_SECONDS", 0.1 if path == "silent" else 30)
    address = f"{site.address}/{path}"
    with pytest.raises(DataError, match=f"Cannot download {address}: .*{cause}.*--data"):
        fetch(address.replace("//", "//user:secret@"))


@pytest.mark.parametrize("path", ["sized", "unsized"])
def test_size_is_limited(site, monkeypatch, path):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(DataError, match="limit of 10 bytes"):
        fetch(f"{site.address}/{path}")


def test_cache_that_cannot_be_written_is_bypassed(site, tmp_path, monkeypatch):
    (tmp_path / "downloads").write_text("a file is in the way")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert fetch(f"{site.address}/a.csv").read_bytes() == CONTENT


def test_bad_arguments(site):
    with pytest.raises(OptionError, match="begins with http"):
        fetch("counts.csv")
    with pytest.raises(OptionError, match="64 hexadecimal"):
        fetch(site.address, "abc")
