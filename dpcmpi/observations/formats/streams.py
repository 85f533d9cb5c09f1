"""Bytes and text from files: gzip, encodings, line ends, and the limits on all of them."""

import codecs
import contextlib
import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dpcmpi.errors import InputError

BLOCK_BYTES = 4 << 20
MAX_LINE_BYTES = 1 << 20
MAX_EXPANSION = 200
"""How many times its compressed size a file may grow to, once it is past `FREE_BYTES`."""
FREE_BYTES = 64 << 20

_GZIP = b"\x1f\x8b"
_READ_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}


class CutShort(InputError):
    """A compressed file ends early or is damaged."""


class Block(NamedTuple):
    """Whole lines, each ending in a line feed unless the file ends without one."""

    line: int
    """The number of the first line, from 1."""
    data: bytes


def check_expansion(name: object, compressed: int, expanded: int) -> None:
    if expanded > max(FREE_BYTES, MAX_EXPANSION * compressed):
        raise InputError(
            f"{name}: expands to over {MAX_EXPANSION} times its size, which no real data does; "
            "if you trust it, unpack it first"
        )


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == _GZIP


def chunks(path: Path) -> Iterator[bytes]:
    """The content of a file, unzipped if need be, in small parts."""
    with path.open("rb") as raw:
        if not _is_gzip(path):
            yield from iter(lambda: raw.read(_READ_BYTES), b"")
            return
        expanded, stream = 0, gzip.GzipFile(fileobj=raw)
        try:
            while chunk := stream.read1(_READ_BYTES):
                expanded += len(chunk)
                check_expansion(path, raw.tell(), expanded)
                yield chunk
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise CutShort(f"{path}: the gzip file is cut short or damaged") from None


def head(path: Path) -> bytes:
    """The start of a file's content."""
    start = b""
    try:
        for chunk in chunks(path):
            start += chunk
            if len(start) >= _READ_BYTES:
                break
    except CutShort:
        if len(start) < 512:
            raise
    return start


@contextlib.contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy without gzip for libraries that need to seek."""
    if not _is_gzip(path):
        yield path
        return
    folder = Path(tempfile.mkdtemp(prefix="dpcmpi-"))
    try:
        with (folder / "content").open("wb") as copy:
            copy.writelines(chunks(path))
        yield folder / "content"
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(start) >= 8 and not any(start[offset:8:2]) and all(start[1 - offset : 8 : 2]):
            return name
    return None


def decode(data: bytes) -> str:
    """UTF-8, with any bytes that are not valid in it taken as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_AS_WINDOWS)


def _transcoded(path: Path, encoding: str | None) -> Iterator[bytes]:
    """The content as UTF-8 if its encoding is known, and otherwise as it is."""
    encoding = marked_encoding(head(path)) or encoding
    if encoding is None:
        yield from chunks(path)
        return
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    try:
        for chunk in chunks(path):
            yield decoder.decode(chunk).encode(errors=errors)
        yield decoder.decode(b"", final=True).encode(errors=errors)
    except UnicodeError:
        raise InputError(f"{path}: not valid {encoding} text; it may be cut short") from None


def blocks(path: Path, encoding: str | None = None, quoted: bool = False) -> Iterator[Block]:
    """A text file in blocks. With `quoted`, none ends inside a quoted cell.

    A damaged gzip file yields its sound lines before the error.
    """
    line, pending, unbroken = 1, bytearray(), 0
    try:
        for chunk in _transcoded(path, encoding):
            last = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            unbroken = unbroken + len(chunk) if last < 0 else len(chunk) - last
            pending += chunk
            if unbroken > MAX_LINE_BYTES:
                line += _line_feeds(bytes(pending)).count(b"\n")
                raise InputError(
                    f"{path}: line {line} is over the limit of {MAX_LINE_BYTES:,} bytes"
                )
            while len(pending) > BLOCK_BYTES and (end := _block_end(pending, quoted)):
                data = _line_feeds(bytes(pending[:end]))
                del pending[:end]
                yield Block(line, data)
                line += data.count(b"\n")
    except CutShort:
        if end := pending.rfind(b"\n") + 1:
            yield Block(line, _line_feeds(bytes(pending[:end])))
        raise
    if data := _line_feeds(bytes(pending)).removesuffix(b"\x1a"):
        yield Block(line, data)


def _line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _block_end(data: bytearray, quoted: bool) -> int:
    """Where to end a block: after a line, and where the quotes are paired if that is near."""
    mark = b"\n" if b"\n" in data else b"\r"
    end = last = data.rfind(mark, 0, BLOCK_BYTES) + 1 or data.find(mark, 0, len(data) - 1) + 1
    quotes = data.count(b'"', 0, end) if quoted else 0
    for _ in range(200):
        if quotes % 2 == 0:
            return end
        if not (start := data.rfind(mark, 0, end - 1) + 1):
            break
        quotes, end = quotes - data.count(b'"', start, end), start
    return last  # the odd quote is a stray one, as in 41°30'15"N
