"""Text from outside: decoded as people save it, and made safe to show.

UTF-8, UTF-16 and UTF-32 are told apart by a byte-order mark or, without one, by where the zero
bytes fall. LF, CRLF and CR all end a line. A legacy code page is never guessed.
"""

import codecs
from collections.abc import Iterator
from typing import IO

from sketchtap_common.errors import UsageError

_CHUNK = 1 << 18
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_MARK = "\ufeff"


def decode(data: bytes, name: str) -> str:
    """A whole file's text, with LF line ends. `name` stands for the file in the error."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _unix(data[: error.start].decode(encoding)).count("\n") + 1
        raise UsageError(
            f"{name}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()} text: "
            "save the file as UTF-8"
        ) from None
    return _unix(text).lstrip(_MARK).replace("\n" + _MARK, "\n")


def line_batches(stream: IO[bytes]) -> Iterator[list[bytes]]:
    """A stream's lines as UTF-8 without their ends, in batches, as soon as they arrive.

    Bytes that are not valid UTF-8 pass unchanged, so different lines stay different.
    """
    unfinished: list[bytes] = []
    after_cr = False
    for chunk in _utf8_chunks(stream):
        if after_cr:
            chunk = chunk.removeprefix(b"\n")
        after_cr = chunk.endswith(b"\r")
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        if end:
            yield _split(b"".join([*unfinished, chunk[:end]]))
            unfinished.clear()
        unfinished.append(chunk[end:])
    if last := b"".join(unfinished).removeprefix(codecs.BOM_UTF8):
        yield [last]


def lines(stream: IO[bytes]) -> Iterator[str]:
    """A stream's lines without their ends. What is not valid text becomes U+FFFD."""
    for batch in line_batches(stream):
        for line in batch:
            yield line.decode(errors="replace")


def printable(text: str) -> str:
    """`text` on one line, with control and invisible characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _unix(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _split(data: bytes) -> list[bytes]:
    # Files joined with `cat` carry a mark wherever one of them began.
    if codecs.BOM_UTF8 in data:
        return [line.removeprefix(codecs.BOM_UTF8) for line in data.splitlines()]
    return data.splitlines()


def _encoding(data: bytes) -> str:
    for encoding in _WIDE:
        if data.startswith(_MARK.encode(encoding)):
            return encoding
    # Mostly-ASCII UTF-16 has a zero in every other byte, and UTF-8 text has none.
    head = data[:512]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(1, len(head) // 4) and min(even, odd) <= len(head) // 32:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _utf8_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # read1 does not wait for a pipe to fill
    chunk = read(_CHUNK)
    while 0 < len(chunk) < len(codecs.BOM_UTF32) and (more := read(_CHUNK)):
        chunk += more
    encoding = _encoding(chunk)
    if encoding == "utf-8":
        while chunk:
            yield chunk
            chunk = read(_CHUNK)
        return
    decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
    while chunk:
        if text := decoder.decode(chunk):
            yield text.encode()
        chunk = read(_CHUNK)
    yield decoder.decode(b"", final=True).encode()
