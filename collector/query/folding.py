"""A table that folds rows with equal keys into one: a `GROUP BY` on NumPy arrays."""

import numpy as np
from numpy.typing import NDArray

from collector.query.keys import Keys, scramble

Values = NDArray[np.float64]
"""Of shape (columns, rows)."""


class FoldingTable:
    """Rows wait in batches, since folding costs least in bulk."""

    def __init__(self, operation: np.ufunc) -> None:
        self._operation = operation
        self._batches: list[tuple[Keys, Values]] = []
        self._is_folded = False

    def add(self, keys: Keys, values: Values) -> None:
        self._batches.append((keys, values))
        self._is_folded = False

    def replace(self, keys: Keys, values: Values) -> None:
        """Hold only these rows, whose keys all differ."""
        self._batches, self._is_folded = [(keys, values)], True

    def folded(self) -> tuple[Keys, Values]:
        """One row for each key. At least one batch must have been added."""
        if not self._is_folded:
            keys = np.concatenate([keys for keys, _ in self._batches], axis=1)
            values = np.concatenate([values for _, values in self._batches], axis=1)
            self._batches.clear()
            self.replace(*fold(keys, values, self._operation))
        return self._batches[0]


def fold(keys: Keys, values: Values, operation: np.ufunc) -> tuple[Keys, Values]:
    if keys.shape[1] <= 1:
        return keys, values
    # Sorting plain words is several times faster than argsort, so each row's number rides in the
    # low bits of its hash.
    index_bits = keys.shape[1].bit_length()
    tagged = scramble(keys) >> index_bits << index_bits | np.arange(keys.shape[1], dtype=np.uint64)
    tagged.sort()
    order = (tagged & (1 << index_bits) - 1).view(np.int64)
    hashes = tagged >> index_bits
    keys = keys.take(order, axis=1)
    changes = _changes(keys)
    collided = changes & (hashes[1:] == hashes[:-1])
    if collided.any():
        mixed = np.flatnonzero(np.isin(hashes, hashes[1:][collided]))
        untangled = mixed[np.lexsort((*keys[:, mixed], hashes[mixed]))]
        order[mixed], keys[:, mixed] = order[untangled], keys[:, untangled]
        changes = _changes(keys)
    starts = np.flatnonzero(np.concatenate(([True], changes)))
    folded = np.empty((len(values), len(starts)))
    for column, target in zip(values, folded, strict=True):
        operation.reduceat(column.take(order), starts, out=target)
    return keys.take(starts, axis=1), folded


def _changes(keys: Keys) -> NDArray[np.bool_]:
    changes: NDArray[np.bool_] = np.logical_or.reduce(keys[:, 1:] != keys[:, :-1], axis=0)
    return changes
