"""Shares a collector's spare time between rollups and expiry, in short slices."""

import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from collector.store.database import Conflict, Database
from collector.store.expiry import Expiry
from collector.store.leaps import Leaps
from collector.store.merger import Merger
from collector.store.rollup import Rollup
from collector.store.settings import StoreSettings

# The caller gets to look up this often, to stop or to feed a watchdog.
_SLICE_SECONDS = 1.0
_SWEEP_MS = 60_000


class Maintenance:
    def __init__(self, database: Database, settings: StoreSettings) -> None:
        self._database = database
        self._merger = Merger()
        self._rollup = Rollup(database, self._merger)
        self._expiry = Expiry(database, settings)
        self._leaps = Leaps(database)
        self._lock = threading.Lock()
        self._sweep: Iterator[None] | None = None
        self._swept: int | None = None

    def run(self, now: int) -> bool:
        """Whether more is waiting."""
        deadline = time.monotonic() + _SLICE_SECONDS
        with self._lock:
            while self._step(now):
                if time.monotonic() >= deadline:
                    return True
        return False

    def close(self) -> None:
        with self._lock:
            self._merger.close()
            self._sweep = None

    def _step(self, now: int) -> bool:
        """Expiry goes first, since a full disk stops rollups too, but both get their turn."""
        # Taken out while it runs: if it raises, the next one starts afresh.
        sweep, self._sweep = self._sweep, None
        if sweep is None and (self._swept is None or abs(now - self._swept) >= _SWEEP_MS):
            sweep, self._swept = self._sweep_steps(now), now
        for _ in islice(sweep or (), 1):
            self._sweep = sweep
        return self._rollup.step(now) or self._sweep is not None

    def _sweep_steps(self, now: int) -> Iterator[None]:
        with self._database.claim("expiry") as claimed, suppress(Conflict):
            if claimed:
                yield from self._expiry.by_age(self._leaps.believed(now))
                yield from self._expiry.by_size(now)
                self._database.release_space()
