"""Addresses as inputs, against a server that each test starts on this machine."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

import dpcmpi
from dpcmpi.observations import downloads

ROWS = (f"{-40 + k % 5},{30 + k // 5},2001-03-{k + 1:02}T00:00:00Z,{15 + k % 3}" for k in range(20))
TABLE = "\n".join(
    ["longitude,latitude,time,temperature", "degrees_east,degrees_north,UTC,degree_C", *ROWS, ""]
).encode()
NO_MATCH = b'Error {\n code=404;\n message="Your query produced no matching results.";\n}'


class Handler(BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn, and then the table."""

    protocol_version = "HTTP/1.1"

    def handle(self):
        if self.rfile.peek(1).startswith(b"G"):
            super().handle()
        else:  # a TLS greeting, which need not hold the line end that we would wait for
            self.wfile.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    def do_GET(self):
        self.server.asked.append(unquote(self.path))
        answer = self.server.answers.pop(0) if self.server.answers else (200, TABLE)
        self.close_connection = True
        if answer == "silent":
            self.server.ending.wait(10)
            return
        status, body = (200, TABLE[:200]) if isinstance(answer, str) else answer
        self.send_response(status)
        if answer == "cut chunks":
            self.send_header("Transfer-Encoding", "chunked")
            body = b"%x\r\n%s\r\n" % (len(body), body)
        else:
            self.send_header("Content-Length", len(TABLE if isinstance(answer, str) else body))
        self.end_headers()
        self.wfile.write(body)
        if answer == "stalls":
            self.server.ending.wait(10)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(downloads.FOLDER, str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(downloads, "WAITS", (0, 0))
    return tmp_path / "cache"


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.answers, server.ending = [], [], threading.Event()
        server.address = f"http://127.0.0.1:{server.server_port}/erddap/tabledap/casts.csv"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.ending.set()
        server.shutdown()


def files(cache):
    return [path for path in cache.rglob("*") if path.is_file()]


def test_each_query_is_fetched_once_and_read_as_a_file(server, cache):
    query = '?longitude,latitude,time,temperature&time>=2001-01-01&ship="A B"'
    for address in (server.address + query, server.address + query, server.address):
        assert dpcmpi.read(address).frame["temperature"].sum() == 319
    assert server.asked == ["/erddap/tabledap/casts.csv" + query, "/erddap/tabledap/casts.csv"]
    assert [(path.name, path.read_bytes()) for path in files(cache)] == [("casts.csv", TABLE)] * 2


def test_a_run_records_the_address_without_its_password_and_resumes_offline(
    server, command, tmp_path
):
    secret = server.address.replace("://", "://me:sesame@")
    command("objmap", secret, "-o", tmp_path / "run", "--static", "--resolution", 2)
    (tmp_path / "run/atlas.nc").unlink()
    summary = dpcmpi.resume(tmp_path / "run").summary
    assert summary["addresses"] == {summary["sources"][0]: server.address}
    assert (summary["n_used"], len(server.asked)) == (20, 1)
    assert "sesame" not in (tmp_path / "run/config.toml").read_text()


@pytest.mark.parametrize("fault", [(503, b"busy"), "cut", "cut chunks"], ids=str)
def test_a_passing_fault_is_tried_again(server, cache, fault):
    server.answers += [fault, fault]
    assert len(dpcmpi.read(server.address)) == 20
    assert [path.read_bytes() for path in files(cache)] == [TABLE]


@pytest.mark.parametrize(
    ("answer", "attempts", "message"),
    [
        ((404, NO_MATCH), 1, "answered 404.*no matching results"),
        ((200, b"<!DOCTYPE html><h1>Sign in</h1>"), 1, "a web page.*Sign in"),
        ((200, b""), 1, "an empty file"),
        ((503, b"busy"), 3, "in 3 attempts.*answered 503, 'busy'"),
        ("cut", 3, "broke before the end"),
        ("silent", 3, "silent for 0.3 s; set DPCMPI_TIMEOUT"),
        ("stalls", 3, "silent for 0.3 s"),
    ],
)
def test_a_failure_is_explained_and_nothing_is_cached(
    server, cache, monkeypatch, answer, attempts, message
):
    if "silent" in message:
        monkeypatch.setenv(downloads.TIMEOUT, "0.3")
    server.answers += [answer] * 3
    with pytest.raises(dpcmpi.InputError, match=f"casts.csv: .*{message}") as caught:
        dpcmpi.read(server.address)
    assert str(caught.value).count(server.address) == 1
    assert (len(server.asked), files(cache)) == (attempts, [])


def test_a_server_out_of_reach_gets_the_offline_message():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(dpcmpi.InputError, match=r"no copy is cached.*is offline"):
            dpcmpi.read(f"http://127.0.0.1:{deaf.getsockname()[1]}/casts.csv")


def test_bad_settings_are_named(server, cache, monkeypatch):
    with pytest.raises(dpcmpi.InputError, match="only http and https"):
        dpcmpi.read(server.address.replace("http", "ftp"))
    with pytest.raises(dpcmpi.InputError, match="no secure connection"):
        dpcmpi.read(server.address.replace("http", "https"))
    monkeypatch.setenv(downloads.TIMEOUT, "soon")
    with pytest.raises(dpcmpi.InputError, match="DPCMPI_TIMEOUT=soon"):
        dpcmpi.read(server.address)
    (cache / "file").touch()
    monkeypatch.setenv(downloads.FOLDER, str(cache / "file"))
    with pytest.raises(dpcmpi.InputError, match=r"cannot be saved.*set DPCMPI_DOWNLOADS"):
        dpcmpi.read(server.address)
