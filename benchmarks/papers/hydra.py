"""A count-only Hydra, written from the description in section 2 of the OmniSketch paper.

Every non-empty subset of a record's attributes is a key. The key picks one cell in each row of an
outer grid, and is added to the sketch nested there. Hydra nests universal sketches; for counts
alone, a Count-Min does their work.
"""

from collections.abc import Mapping, Sequence

from xxhash import xxh64_intdigest

from sketches import CountMin

_COUNTER_BYTES = 4
_WIDTH, _DEPTH = 8, 3  # as OmniSketch's at epsilon = delta = 0.1; the nested depth is the same


class Hydra:
    def __init__(self, attributes: Sequence[str], memory: int) -> None:
        self._attributes = attributes
        width = memory // (_COUNTER_BYTES * _WIDTH * _DEPTH * _DEPTH)
        self._rows = [
            [CountMin(width, _DEPTH, seed=row) for _ in range(_WIDTH)] for row in range(_DEPTH)
        ]

    def update(self, record: Mapping[str, int]) -> None:
        keys = [b""]
        for part in self._parts(record):
            keys += [key + part for key in keys]
        for key in keys[1:]:
            for cell in self._cells(key):
                cell.update(key)

    def estimate(self, where: Mapping[str, int]) -> float:
        key = b"".join(self._parts(where))
        return min(cell.estimate(key).value for cell in self._cells(key))

    def _parts(self, values: Mapping[str, int]) -> list[bytes]:
        return [f"{name}={values[name]};".encode() for name in self._attributes if name in values]

    def _cells(self, key: bytes) -> list[CountMin]:
        return [row[xxh64_intdigest(key, seed) % _WIDTH] for seed, row in enumerate(self._rows)]
