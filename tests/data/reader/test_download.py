"""Downloads, against a server of our own on the loopback interface."""

import contextlib
import gzip
import hashlib
import http.server
import threading
import time
import traceback
import zlib
from types import SimpleNamespace

import pytest

from epibayes.data import limits
from epibayes.data.reader.bytes import download, transfer
from epibayes.data.reader.bytes.download import fetch
from epibayes.data.reading import read_counts
from epibayes.errors import DataError, EpibayesWarning, OptionError
from epibayes.text import shown_address

CONTENT = b"date,cases\n2020-03-01,5\n"
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    state = SimpleNamespace(content=CONTENT, requests=0, script=[], finished=threading.Event())

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            state.path = self.path
            if state.script:
                return self.play(state.script[min(state.requests, len(state.script)) - 1])
            if self.path == "/silent":
                state.finished.wait(10)
                return
            self.send_response(404 if self.path == "/missing" else 200)
            if self.path != "/unsized":
                self.send_header("Content-Length", len(state.content) + (self.path == "/cut"))
            self.end_headers()
            self.wfile.write(state.content)

        def play(self, answer):
            """Send bytes as they are, or a list of them with a pause before each."""
            with contextlib.suppress(OSError):
                for piece in answer if isinstance(answer, list) else [answer]:
                    if isinstance(answer, list) and state.finished.wait(0.02):
                        return
                    self.wfile.write(piece)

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


def answer(status=200, body=CONTENT, sized=True, **headers):
    headers |= {"Content_Length": len(body)} if sized else {}
    lines = [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return "\r\n".join([f"HTTP/1.1 {status} Said", *lines, "", ""]).encode() + body


def chunked(body, **headers):
    return answer(200, b"%x\r\n%b\r\n" % (len(body), body), False, **headers, **CHUNKS)


CHUNKS = {"Transfer_Encoding": "chunked"}
GZIP = {"Content_Encoding": "gzip"}
LONG = CONTENT * 20_000
PACKED = gzip.compress(LONG)
WHOLE = {
    "gzip": answer(body=PACKED, **GZIP),
    "gzip of no length": answer(body=PACKED, sized=False, **GZIP),
    "gzip in chunks": chunked(PACKED, **GZIP) + b"0\r\n\r\n",
    "two members": answer(body=gzip.compress(LONG[:9]) + gzip.compress(LONG[9:]) + b"\0", **GZIP),
    "gzip twice": answer(body=gzip.compress(PACKED), Content_Encoding="gzip, GZIP"),
    "deflate": answer(body=zlib.compress(LONG), Content_Encoding="deflate"),
    "bare deflate": answer(body=zlib.compress(LONG, wbits=-15), Content_Encoding="deflate"),
    "no real coding": answer(body=LONG, Content_Encoding="utf-8"),
    "by a proxy": answer(203, LONG),
    "the whole range": answer(body=LONG, Content_Range=f"bytes 0-{len(LONG) - 1}/{len(LONG)}"),
}
NOT_WHOLE = {
    "cut gzip": (answer(body=PACKED[:500], **GZIP), "gzip stream is cut short"),
    "cut gzip of no length": (answer(200, PACKED[:500], False, **GZIP), "gzip stream is cut"),
    "cut gzip in chunks": (chunked(PACKED[:500], **GZIP) + b"0\r\n\r\n", "gzip stream is cut"),
    "no gzip trailer": (answer(body=PACKED[:-4], **GZIP), "gzip stream is cut short"),
    "cut second member": (answer(body=PACKED + PACKED[:500], **GZIP), "gzip stream is cut short"),
    "wrong CRC": (answer(body=PACKED[:-8] + bytes(8), **GZIP), "gzip stream is damaged"),
    "cut deflate": (
        answer(body=zlib.compress(LONG)[:500], Content_Encoding="deflate"),
        "deflate stream is cut short",
    ),
    "brotli": (answer(Content_Encoding="br"), "packed it as br"),
    "cut body": (answer()[:-2], "before the end of the file"),
    "no last chunk": (chunked(CONTENT), "before the end of the file"),
    "cut headers": (answer(sized=False, Server="a server")[:25], "empty file"),
    "206": (answer(206, Content_Range="bytes 0-23/99"), "206, with only a part"),
    "a part as 200": (answer(Content_Range="bytes 0-23/99"), "only a part"),
    "202": (answer(202), "202, which is not the file"),
    "204": (answer(204, b""), "204, which is not the file"),
    "304": (answer(304, b""), "answered 304"),
    "a loop": (answer(302, Location="/again?key=secret"), "redirected more than 30 times"),
    "a bad redirect": (answer(302, Location="http://[?key=secret"), "connection failed"),
    "no HTTP": (b"secret\r\n", "connection failed"),
    "busy": (answer(503), r"answered 503\."),
    "busy for no clear time": (answer(429, Retry_After="soon"), r"answered 429\."),
    "busy too long": (answer(429, Retry_After=86400), "wait of 86,400 s, which is too long"),
    "busy for good": (answer(429, Retry_After=0), "still busy after 4 tries"),
}


def with_secrets(address):
    return address.replace("//", "//user:secret@") + "?key=secret#secret"


def assert_discreet(error):
    assert "secret" not in "".join(traceback.format_exception_only(error))
    assert (error.__cause__, error.__context__) == (None, None)


@pytest.mark.parametrize("case", WHOLE)
def test_a_whole_file_is_taken(site, case):
    site.script = [answer(302, Location="/b"), WHOLE[case]]
    assert fetch(f"{site.address}/a.csv").read_bytes() == LONG


@pytest.mark.parametrize("case", NOT_WHOLE)
def test_anything_else_is_refused_and_the_last_copy_kept(site, case):
    path = fetch(address := with_secrets(f"{site.address}/a.csv"))
    site.script, cause = [NOT_WHOLE[case][0]], NOT_WHOLE[case][1]
    with pytest.raises(DataError, match=f"download {site.address}/a.csv: .*{cause}") as caught:
        fetch(address)
    assert_discreet(caught.value)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [CONTENT]


def test_the_limit_on_size_holds_for_what_is_unpacked(site, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100_000)
    site.script = [WHOLE["gzip"]]
    with pytest.raises(DataError, match="limit of 100,000 bytes"):
        fetch(site.address)


DRIP = [b"x"] * 500  # for 10 s
SLOW = {
    "status": [b"HTTP/1.1 200 ", *DRIP],
    "headers": [b"HTTP/1.1 200 OK\r\nServer: ", *DRIP],
    "body": [answer(body=b"", sized=False, Content_Length=500), *DRIP],
    "body of no length": [answer(sized=False), *DRIP],
    "chunk size": [chunked(CONTENT) + b"1;", *DRIP],
    "redirects": [b""] * 5 + [answer(302, Location="/again")],
    "silence": [b""] * 500,
}


@pytest.mark.parametrize("case", SLOW)
def test_the_deadline_holds(site, monkeypatch, tmp_path, case):
    monkeypatch.setattr(download, "TOTAL_SECONDS", 0.2)
    site.script, start = [SLOW[case]], time.monotonic()
    with pytest.raises(DataError, match=r"takes more than 0\.2 s"):
        fetch(f"{site.address}/a.csv")
    assert time.monotonic() - start < 2
    assert not list((tmp_path / "downloads").iterdir())


def test_the_deadline_holds_through_a_proxy(site, monkeypatch):
    monkeypatch.setattr(download, "TOTAL_SECONDS", 0.2)
    monkeypatch.setenv("http_proxy", site.address)
    monkeypatch.setenv("no_proxy", "")
    site.script, start = [SLOW["headers"]], time.monotonic()
    with pytest.raises(DataError, match="takes more than"):
        fetch(f"{site.address}/a.csv")
    assert site.path == f"{site.address}/a.csv"  # a proxy is told the whole address
    assert time.monotonic() - start < 2


def test_the_body_of_a_redirect_is_not_awaited(site, monkeypatch):
    monkeypatch.setattr(download, "TOTAL_SECONDS", 5)
    site.script = [[answer(302, sized=False, Location="/b"), *DRIP], answer()]
    assert fetch(f"{site.address}/a.csv").read_bytes() == CONTENT


def test_a_busy_server_gets_the_waits_that_it_asks_for(site, monkeypatch):
    waits = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=waits.append, time=time.time))
    then = "Sun, 06 Nov 1994 08:49:{} GMT".format
    site.script = [
        answer(429, Retry_After=2),
        answer(503, Retry_After=then(40), Date=then(10)),
        answer(503, Retry_After=then(40)),
        answer(),
    ]
    with pytest.warns(EpibayesWarning, match=f"of {site.address}/a.csv is busy. Waiting 30 s"):
        assert fetch(with_secrets(f"{site.address}/a.csv")).read_bytes() == CONTENT
    assert waits == [2, 30, 0]


def test_the_query_is_sent_and_kept_out_of_names_and_notes(site):
    first, second = (fetch(with_secrets(f"{site.address}/a.csv;{n}")) for n in ("secret", "other"))
    assert site.path == "/a.csv;other?key=secret"
    assert first != second
    assert first.name[16:] == "-a.csv"
    counts = read_counts(with_secrets(f"{site.address}/a.csv"))
    assert "secret" not in f"{counts.name} {counts.attrs}"


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("https://u:p@host:8/a.csv?key=1#part", "https://host:8/a.csv"),
        ("https://u:p@ss@host/a.csv", "https://host/a.csv"),
        ("https://u:p/s?s#@host/a.csv?k", "https://host/a.csv"),
        ("https://host:8?mail=a@b/c", "https://host:8"),
        ("https://[::1]:8/repo@main/a.csv", "https://[::1]:8/repo@main/a.csv"),
        ("u:p@host/a.csv?next=http://b", "host/a.csv"),
    ],
)
def test_an_address_is_shown_without_its_secrets(address, shown):
    assert shown_address(address) == shown


@pytest.mark.parametrize("start", ["ftp://u:secret@", "http://u:secret/@", "http://u:secret@["])
def test_a_bad_address_keeps_its_secrets(site, start):
    with pytest.raises(OptionError, match="address") as caught:
        fetch(site.address.replace("http://", start) + "/a.csv?key=secret")
    assert_discreet(caught.value)
