"""One pass over a source: the pieces that a query wants, within its time limit."""

import time
from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import replace
from difflib import get_close_matches
from functools import lru_cache

from collector.query import filters
from collector.query.caveats import Caveats
from collector.query.errors import QueryTimeout
from collector.query.filters import NOTHING, Filter, Named
from collector.query.model import Query
from collector.query.names import ORIGIN_FIELDS
from collector.query.tally import Label
from collector.query.values import quote
from collector.source import Origin, Piece, Scope, Source
from sketchtap_common.units import format_duration


class Deadline:
    def __init__(self, seconds: float, cancelled: Callable[[], bool] | None) -> None:
        self._seconds, self._cancelled = seconds, cancelled
        self._end = time.monotonic() + seconds

    def check(self) -> None:
        if self._cancelled and self._cancelled():
            raise QueryTimeout("the query was cancelled")
        if time.monotonic() >= self._end:
            raise QueryTimeout(
                f"the query took more than {format_duration(self._seconds)}: "
                "ask about a shorter time or fewer agents, or use a longer step"
            )


class Pass:
    """A context manager, because a store holds a transaction open while its pieces are read."""

    def __init__(
        self,
        source: Source,
        query: Query,
        scope: Scope,
        deadline: Deadline,
        labels: Collection[Label] | None = None,
    ) -> None:
        """With `labels`, origins that are grouped under others are not read."""
        self._query, self._deadline, self._labels = query, deadline, labels
        self._offered: set[Origin] = set()
        self._filter_for = lru_cache(maxsize=None)(self._settle)
        self._by_name = bool(filters.fields(query.filter).intersection(ORIGIN_FIELDS))
        needs_origin = self._by_name or bool(query.by_origin)
        wants = self._wants if needs_origin else None
        self._reading = source.read(replace(scope, wants=wants, needs_origin=needs_origin))
        self.caveats = Caveats(self._reading.coverage)

    def __enter__(self) -> "Pass":
        return self

    def __exit__(self, *_: object) -> None:
        if isinstance(self._reading.pieces, Generator):
            self._reading.pieces.close()

    def __iter__(self) -> Iterator[tuple[Piece, Filter]]:
        """Each piece, with what is left of the filter for its origin."""
        for piece in self._reading.pieces:
            self._deadline.check()
            self.caveats.see(piece)
            yield piece, self._filter_for(piece.origin)

    def label(self, origin: Origin | None) -> Label:
        return tuple(getattr(origin, field) for field in self._query.by_origin)

    def warnings(self) -> Iterator[str]:
        """The source's own, and names in the filter that look misspelt."""
        yield from self._reading.warnings
        named = (test for test in filters.tests(self._query.filter) if isinstance(test, Named))
        known = {f: {getattr(origin, f) for origin in self._offered} for f in ORIGIN_FIELDS}
        unknown = {(t.field, name) for t in named for name in t.names - known[t.field]}
        for field, name in sorted(unknown)[:3] if self._offered else ():
            close = get_close_matches(name.lower(), known[field], n=1)
            advice = f": did you mean {quote(close[0])}?" if close else ""
            yield f"no {field} is named {quote(name)}{advice}"

    def _wants(self, origin: Origin) -> bool:
        self._offered.add(origin)
        if self._labels is not None and self.label(origin) not in self._labels:
            return False
        return not self._by_name or self._filter_for(origin) != NOTHING

    def _settle(self, origin: Origin | None) -> Filter:
        if origin is None or not self._by_name:
            return self._query.filter
        return filters.for_origin(self._query.filter, *origin)
