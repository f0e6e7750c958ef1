"""Cuts time into the points of a series.

Points are a step wide and aligned to multiples of it. A piece cannot be split, so the steps that
one piece touches are fused into one wider point.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from collector.query.caveats import Spans
from collector.query.errors import QueryError
from collector.query.reading import Pass
from collector.query.result import Point
from collector.query.tally import Group, Label, Span, Tally
from collector.source import Piece, Scope
from sketchtap_common.units import format_duration

_FULL_SERIES = 25  # an answer may hold this many series of the greatest length
_DAY = 86400
_ROUND_STEPS = (1, 5, 10, 30, 60, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, _DAY, 7 * _DAY)


class _Slot(NamedTuple):
    start: int
    end: int
    spans: list[Span]
    """Those of the pieces inside it."""


class Timeline:
    """The time that was asked for. An open end is the data's, or now if that is near enough."""

    def __init__(self, scope: Scope, read: Pass, max_points: int, now: int) -> None:
        assert scope.step
        self._scope, self._step, self._read = scope, scope.step, read
        self._max_points = max_points
        self._spans: set[Span] = set()
        first, last = read.caveats.extent or (None, None)
        start = next(t for t in (scope.since, first, scope.until, now) if t is not None)
        end = next(t for t in (scope.until, last, start) if t is not None)
        is_recent = scope.since is not None and (now - start) // self._step < max_points - 1
        if scope.until is None and is_recent:
            end = max(end, now)
        self._steps = range(start // self._step, -(-end // self._step) if start < end else 0)

    def check(self, rows: int) -> None:
        """Refuse an answer that would be too large."""
        points = len(self._steps)
        if points > self._max_points:
            least = points * self._step / 1000 / max(self._max_points - 1, 1)
            better = next((s for s in _ROUND_STEPS if s >= least), (least // _DAY + 1) * _DAY)
            raise QueryError(
                f"a step of {format_duration(self._step / 1000)} gives {points:,} points, and the "
                f"limit is {self._max_points:,}: use {format_duration(better)}, or a shorter time"
            )
        if rows > (most := _FULL_SERIES * self._max_points // max(points, 1)):
            raise QueryError(f"that is too many series: end the query with 'top {most}' or fewer")

    def place(self, piece: Piece) -> Span:
        """The first and last step that the piece touches."""
        span = piece.start // self._step, max(piece.end - 1, piece.start) // self._step
        self._spans.add(span)
        return span

    def points(self, tally: Tally, label: Label, groups: Sequence[Group]) -> Iterator[list[Point]]:
        """For each slot in turn, a point of each of the label's groups."""
        spans = self._read.caveats.coverage
        coverage = _Coverage([spans[o] for o in spans if self._read.label(o) == label])
        held = set(tally.spans(label))
        for start, end, inside in self._slots():
            share = round(self._share(coverage, start, end), 4)
            counts = tally.counts(label, groups, inside) if share or held & set(inside) else {}
            yield [Point(start, end, counts.get(group), share) for group in groups]

    def warnings(self) -> Iterator[str]:
        if wide := [end - start for start, end, _ in self._slots() if end - start > self._step]:
            yield (
                f"the stored windows do not fit a step of {format_duration(self._step / 1000)}, so "
                f"{len(wide):,} of the points cover more time, up to "
                f"{format_duration(max(wide) / 1000)}"
            )

    def _slots(self) -> Iterator[_Slot]:
        waiting = sorted(self._spans, reverse=True)
        at = min(self._steps.start, waiting[-1][0]) if waiting else self._steps.start
        while at < self._steps.stop or waiting:
            inside, last = [], at
            while waiting and waiting[-1][0] <= last:
                inside.append(waiting.pop())
                last = max(last, inside[-1][1])
            yield _Slot(at * self._step, (last + 1) * self._step, inside)
            at = last + 1

    def _share(self, coverage: "_Coverage", start: int, end: int) -> float:
        """Coverage is known only within the scope, and a window may stick out of that."""
        since, until = max(start, self._scope.since or 0), min(end, self._scope.until or end)
        if since >= until:
            return 0.0
        first, last = self._read.caveats.extent or (since, until)
        counted = min(end, max(last, until)) - max(start, min(first, since))
        return coverage.share(since, until) * counted / (end - start)


class _Coverage:
    """How much of any time has data, averaged over the origins that have some."""

    def __init__(self, origins: Iterable[Spans]) -> None:
        origins = [spans for spans in origins if spans]
        self._origins = len(origins)
        self._starts = sorted(start for spans in origins for start, _ in spans)
        self._ends = sorted(end for spans in origins for _, end in spans)
        self._start_sums = [0, *accumulate(self._starts)]
        self._end_sums = [0, *accumulate(self._ends)]

    def share(self, start: int, end: int) -> float:
        covered = self._before(end) - self._before(start)
        return covered / (self._origins * (end - start)) if covered else 0.0

    def _before(self, moment: int) -> int:
        begun, ended = bisect_left(self._starts, moment), bisect_right(self._ends, moment)
        return (begun - ended) * moment - self._start_sums[begun] + self._end_sums[ended]
