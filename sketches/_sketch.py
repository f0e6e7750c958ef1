"""What every sketch of the library shares: items, estimates, errors and the stored envelope.

A stored sketch is `SKCH`, a version byte, the family's name, the family's own fields, and the
XXH64 of all that. Fields are unsigned LEB128 integers and length-prefixed byte strings, so reading
one builds no object that the data chose.
"""

import struct
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import index
from typing import ClassVar, NamedTuple, Self

from xxhash import xxh64_digest

Item = bytes | bytearray | memoryview | str | int

HASHES = 1 << 64  # how many values XXH64 has
_MAGIC = b"SKCH"
_VERSION = 1
_CHECKSUM = 8


class SketchError(ValueError):
    """A wrong parameter, a refused merge, or stored bytes that cannot be read."""


class Estimate(NamedTuple):
    """A count, and bounds that hold the true one at least 95% of the time."""

    value: float
    low: float
    high: float
    exact: bool = False


def exactly(count: int) -> Estimate:
    return Estimate(count, count, count, exact=True)


def as_bytes(item: Item) -> bytes:
    """Text counts as its UTF-8 and an integer as its digits: 7, "7" and b"7" are one item."""
    if isinstance(item, bytes):
        return item
    if isinstance(item, str):
        return item.encode("utf-8", "surrogatepass")
    if isinstance(item, bytearray | memoryview):
        return bytes(item)
    try:
        return b"%d" % index(item)
    except TypeError:
        raise TypeError(f"an item is bytes, str or int, not {type(item).__name__}") from None


def whole(name: str, value: int, low: int, high: int = HASHES - 1) -> int:
    """The value, if it is an integer from `low` to `high`."""
    if not hasattr(value, "__index__") or not low <= value <= high:
        raise SketchError(f"{name} must be an integer from {low} to {high}, not {value!r}")
    return index(value)


def check_accuracy(epsilon: float, delta: float) -> None:
    for name, value in ("epsilon", epsilon), ("delta", delta):
        if not 0 < value < 1:
            raise SketchError(f"{name} must lie strictly between 0 and 1, not {value!r}")


def pack_hashes(hashes: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(hashes)}Q", *hashes)


class Reader:
    """The fields of a stored sketch, in the order they were written."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def integer(self, low: int = 0, high: int = HASHES - 1) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self._take(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        self.require(byte < 0x80 and low <= value <= high, "a number is out of range")
        return value

    def blob(self) -> bytes:
        return self._take(self.integer())

    def text(self) -> str:
        try:
            return self.blob().decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise SketchError("the stored sketch is invalid: a name is not UTF-8") from None

    def hashes(self, at_most: int) -> list[int]:
        """What `pack_hashes` wrote, which must be strictly rising."""
        data = self.blob()
        count, rest = divmod(len(data), 8)
        self.require(not rest and count <= at_most, "a cell holds too many hashes")
        hashes = list(struct.unpack(f"<{count}Q", data))
        self.require(all(a < b for a, b in pairwise(hashes)), "hashes are out of order")
        return hashes

    def rows(self, rows: int, width: int, total: int) -> list[int]:
        """Counters, row after row, where every row adds up to `total`."""
        counts: list[int] = []
        for _ in range(rows):
            counts += [self.integer() for _ in range(width)]
            self.require(sum(counts[-width:]) == total, "a row does not add up to the total")
        return counts

    def finish(self) -> None:
        self.require(self._at == len(self._data), "bytes follow its end")

    @staticmethod
    def require(condition: object, fault: str) -> None:
        if not condition:
            raise SketchError(f"the stored sketch is invalid: {fault}")

    def _take(self, length: int) -> bytes:
        self.require(length <= len(self._data) - self._at, "it ends early")
        self._at += length
        return self._data[self._at - length : self._at]


class Sketch:
    """Serialising, and the checks before a merge. A family supplies `_fields` and `_read`."""

    _FAMILY: ClassVar[str]  # stored, so it never changes

    def to_bytes(self) -> bytes:
        """The whole state: `from_bytes` gives a sketch that carries on as this one would."""
        out = bytearray(_MAGIC + bytes([_VERSION]))
        for field in (self._FAMILY, *self._fields()):
            blob = b"" if isinstance(field, int) else as_bytes(field)
            number = field if isinstance(field, int) else len(blob)
            while number >= 0x80:
                out.append(number & 0x7F | 0x80)
                number >>= 7
            out.append(number)
            out += blob
        return bytes(out + xxh64_digest(out))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Raises SketchError for anything but an intact sketch of this family."""
        data = bytes(data)
        if not data.startswith(_MAGIC) or len(data) <= len(_MAGIC) + _CHECKSUM:
            raise SketchError("this is not a stored sketch: pass what to_bytes() returned")
        if (version := data[len(_MAGIC)]) > _VERSION:
            raise SketchError(
                f"the sketch has format {version} and this release reads up to {_VERSION}: "
                "upgrade sketchtap"
            )
        if xxh64_digest(data[:-_CHECKSUM]) != data[-_CHECKSUM:]:
            raise SketchError("the stored sketch is cut off or damaged: its checksum is wrong")
        reader = Reader(data[len(_MAGIC) + 1 : -_CHECKSUM])
        reader.require(version >= 1, "there is no format 0")
        if (family := reader.text()) != cls._FAMILY:
            raise SketchError(f"these bytes hold a {family!r} sketch, not a {cls._FAMILY!r} one")
        sketch = cls._read(reader)
        reader.finish()
        return sketch

    def _fields(self) -> Iterator[int | bytes | str]:
        raise NotImplementedError

    @classmethod
    def _read(cls, reader: Reader) -> Self:
        raise NotImplementedError

    def _require_alike(self, other: "Sketch", *parameters: str) -> None:
        if type(other) is not type(self):
            raise SketchError(f"cannot merge {type(other).__name__} into {type(self).__name__}")
        for name in parameters:
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs:
                raise SketchError(
                    f"cannot merge sketches that differ in {name} ({mine!r} and {theirs!r}): "
                    "build both alike"
                )
