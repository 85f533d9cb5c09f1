"""Inputs given as http(s) addresses, each downloaded once into a cache."""

import contextlib
import hashlib
import logging
import math
import os
import re
import time
import uuid
from datetime import date
from pathlib import Path
from urllib.parse import unquote, urlsplit

import platformdirs
import requests
from urllib3.exceptions import HTTPError, ReadTimeoutError

from dpcmpi.errors import InputError
from dpcmpi.observations.formats.detect import SERVER_TEXT

log = logging.getLogger(__name__)

FOLDER, TIMEOUT = "DPCMPI_DOWNLOADS", "DPCMPI_TIMEOUT"
"""Environment variables."""
DEFAULT_TIMEOUT = 120.0
CONNECT_TIMEOUT = 15.0
WAITS = (2.0, 8.0)
"""Seconds before each further attempt."""
_PASSING = {408, 429, 500, 502, 503, 504}
_CHUNK_BYTES = 1 << 16

_announced: set[Path] = set()


class _Transient(Exception):
    """A failure that another attempt may not meet."""


def shown(address: str) -> str:
    """An address without its user name and password."""
    return re.sub(r"(?<=://)[^/?#]*@", "", address, count=1)


def cached_path(address: str) -> Path:
    """Where the copy of an address is, or would be. The file keeps its own name."""
    root = os.environ.get(FOLDER) or platformdirs.user_cache_path("dpcmpi") / "downloads"
    try:
        last = unquote(urlsplit(address).path).rpartition("/")[2]
    except ValueError as error:
        raise InputError(f"{shown(address)}: not a valid address: {error}") from None
    name = re.sub(r"[^\w.-]", "_", last, flags=re.ASCII)[-100:].lstrip(".") or "data"
    digest = hashlib.sha256(os.fsencode(address)).hexdigest()[:16]
    return Path(root).expanduser().absolute() / digest / name


def fetch(address: str) -> Path:
    """The cached copy of an address. The server is asked only if there is none."""
    path, name = cached_path(address), shown(address)
    try:
        if not path.is_file():
            log.info("Downloading %s to %s", name, path)
            _download(address, path)
        elif path not in _announced:
            day = date.fromtimestamp(path.stat().st_mtime)
            log.info("Using the copy of %s from %s; to fetch it again, delete %s", name, day, path)
    except OSError as error:
        raise InputError(
            f"{name}: cannot be saved in {path.parent}: {error.strerror}; set {FOLDER} to a folder "
            "that you can write, with room for it"
        ) from None
    _announced.add(path)
    return path


def _download(address: str, path: Path) -> None:
    """Only a whole file enters the cache, and where jobs race for it the first one's stays."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        for wait in (*WAITS, None):
            try:
                _attempt(address, scratch)
                break
            except _Transient as failure:
                if wait is None:
                    raise InputError(
                        f"{shown(address)}: not downloaded in {len(WAITS) + 1} attempts, and no "
                        f"copy is cached: {failure}"
                    ) from None
                log.info("That failed; trying again in %g s", wait)
                time.sleep(wait)
        with contextlib.suppress(OSError):  # taken already, or a file system without links
            path.hardlink_to(scratch)
        if not path.exists():
            scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _attempt(address: str, scratch: Path) -> None:
    name, seconds = shown(address), _timeout()
    slow = f"the server was silent for {seconds:g} s; set {TIMEOUT} to wait longer"
    try:
        with requests.get(
            address,
            headers={"Accept-Encoding": "identity", "User-Agent": "dpcmpi"},
            timeout=(min(CONNECT_TIMEOUT, seconds), seconds),
            stream=True,
        ) as response:
            _save(response, scratch, name)
    except InputError:  # a ValueError, and already worded
        raise
    except requests.exceptions.SSLError:
        raise InputError(
            f"{name}: no secure connection could be made; if the server's certificate is from your "
            "own institution, set REQUESTS_CA_BUNDLE to its file of authorities"
        ) from None
    except requests.ReadTimeout:
        raise _Transient(slow) from None
    except requests.exceptions.ChunkedEncodingError:
        raise _Transient("the connection broke before the end of the file") from None
    except requests.ConnectionError as error:
        if any(isinstance(cause, ReadTimeoutError) for cause in error.args):
            raise _Transient(slow) from None
        raise _Transient(
            "the server cannot be reached. If this machine is offline, as a cluster's nodes often "
            "are, run `dpcmpi inspect` on the address from one that is online and shares the "
            "cache, or download the file and give its name"
        ) from None
    except (requests.RequestException, HTTPError, ValueError) as error:
        raise InputError(f"{name}: cannot be downloaded: {shown(str(error))}") from None


def _save(response: requests.Response, scratch: Path, name: str) -> None:
    chunks = response.iter_content(_CHUNK_BYTES)
    first = next(chunks, b"")
    opening = first[:2000].decode("utf-8-sig", "replace")
    words = " ".join(re.sub(r"<[^>]*>", " ", opening).split())[:300]
    if response.status_code != requests.codes.ok:
        answer = f"the server answered {response.status_code}" + f", {words!r}" * bool(words)
        if response.status_code in _PASSING:
            raise _Transient(answer)
        raise InputError(f"{name}: {answer}")
    if not first:
        raise InputError(f"{name}: the server sent an empty file")
    if SERVER_TEXT.match(opening):
        raise InputError(
            f"{name}: a web page or a server's error message, not data: {words!r}; give the "
            "address of the file itself, for ERDDAP as .csv or .nc"
        )
    with scratch.open("wb") as copy:
        copy.write(first)
        copy.writelines(chunks)
        copy.flush()
        os.fsync(copy.fileno())


def _timeout() -> float:
    text = os.environ.get(TIMEOUT) or str(DEFAULT_TIMEOUT)
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return min(float(text), 1e6)
    raise InputError(f"{TIMEOUT}={text}: give a number of seconds above zero")
