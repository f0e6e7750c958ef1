"""What a query reads from: a store, snapshot files or a capture. Times are epoch milliseconds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sketches._summary import Summary


class Origin(NamedTuple):
    """Where traffic was seen."""

    agent: str
    iface: str


@dataclass(frozen=True)
class Scope:
    """The data that a query needs, and how coarsely it may be merged."""

    since: int | None = None
    until: int | None = None
    step: int | None = None
    """Pieces should not straddle a multiple of this, where finer ones exist."""
    wants: Callable[[Origin], bool] | None = None
    """Origins that can match; None for all."""
    needs_origin: bool = False
    """The query mentions `agent` or `iface`, so fleet-wide pieces are of no use."""


@dataclass(frozen=True)
class Piece:
    """One snapshot, or a merge of several, over `[start, end)`."""

    origin: Origin | None
    """None for a merge across the fleet."""
    start: int
    end: int
    summary: Summary
    counters: Mapping[str, int]
    notes: Sequence[str]


@dataclass(frozen=True)
class Reading:
    """Every packet of the windows that overlap a scope, each in exactly one piece."""

    pieces: Iterable[Piece]
    """Read lazily and once, so that memory does not grow with the time range."""
    coverage: Mapping[Origin, Sequence[tuple[int, int]]]
    """For each wanted origin, the sorted, disjoint spans in scope that have data."""
    warnings: Sequence[str] = ()


class Source(Protocol):
    def read(self, scope: Scope) -> Reading: ...
