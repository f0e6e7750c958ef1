"""Answers a query from a source.

Usually the source is read once. It is read again, for the largest groups only, when each of them
needs a series, or when there were too many groups to hold.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from collector.query.caveats import missing
from collector.query.distinct import Distinct
from collector.query.errors import QueryError
from collector.query.groups import describe
from collector.query.model import Limits, Query
from collector.query.paper import PaperEstimator
from collector.query.parser import parse
from collector.query.reading import Deadline, Pass
from collector.query.result import Answer, Count, Point, Row
from collector.query.series import Timeline
from collector.query.sums import Sums
from collector.query.tally import Group, Label, Tally
from collector.source import Scope, Source
from sketchtap_common.times import now_ms

_DEFAULT_LIMITS = Limits()
_THE_ONLY_GROUP = Group((), 0, (0,))
# A group of 3 steps leaves no trace once in 20 times; one of 10 steps, once in 22,000.
_FAINT, _SURELY_SEEN = 3, 10


def answer(
    source: Source,
    text: str,
    *,
    since: int | None = None,
    until: int | None = None,
    step: int | None = None,
    limits: Limits = _DEFAULT_LIMITS,
    estimator: Literal["weighted", "paper"] = "weighted",
    now: int | None = None,
    cancelled: Callable[[], bool] | None = None,
) -> Answer:
    """Times are epoch milliseconds. Raises QueryError or QueryTimeout."""
    query = parse(text, limits)
    if since is not None and until is not None and since >= until:
        raise QueryError("the time range is empty: since must be earlier than until")
    scope, deadline = Scope(since, until, step), Deadline(limits.seconds, cancelled)
    run = _Run(source, query, scope, limits, deadline, now_ms() if now is None else now)
    if estimator == "paper":
        return run.by_the_paper()
    return run.grouped() if query.by else run.total()


class _Evidence(NamedTuple):
    tally: Tally
    read: Pass
    timeline: Timeline | None


@dataclass(frozen=True)
class _Run:
    source: Source
    query: Query
    scope: Scope
    limits: Limits
    deadline: Deadline
    now: int

    def total(self) -> Answer:
        evidence = self._gather(self.scope)
        return self._answer(evidence.read, *self._rows(evidence, [_THE_ONLY_GROUP]))

    def grouped(self) -> Answer:
        first = evidence = self._gather(replace(self.scope, step=None))
        chosen, runner_up = first.tally.largest(self.query.top or self.limits.groups)
        if chosen and (self.scope.step or first.tally.lost):
            evidence = self._gather(self.scope, only=chosen)
        rows, warnings = self._rows(evidence, chosen)
        warnings += self._group_warnings(first.tally, rows, runner_up)
        # A second reading may leave out agents, and their gaps could have changed the ranking.
        return self._answer((first if self.query.by_origin else evidence).read, rows, warnings)

    def by_the_paper(self) -> Answer:
        estimator = PaperEstimator(self.query, self.scope.step, self.deadline)
        with Pass(self.source, self.query, self.scope, self.deadline) as read:
            for piece, _ in read:
                estimator.add(piece.summary)
        count, remark = estimator.result()
        return self._answer(read, [Row({}, *count, filter="")], [remark])

    def _gather(self, scope: Scope, only: Sequence[Group] | None = None) -> _Evidence:
        kind = Distinct if self.query.measure == "distinct" else Sums
        tally, timeline = kind(self.query, self.limits.held, only), None
        labels = None if only is None else {group.label for group in only}
        with Pass(self.source, self.query, scope, self.deadline, labels) as read:
            if self.scope.step:  # also in a first reading, so that a refusal is quick
                whole = Timeline(self.scope, read, self.limits.points, self.now)
                whole.check(rows=len(only or ()))
                timeline = whole if scope.step else None
            for piece, filter in read:
                span = timeline.place(piece) if timeline else (0, 0)
                tally.add(read.label(piece.origin), span, piece.summary, filter)
        return _Evidence(tally, read, timeline)

    def _rows(self, evidence: _Evidence, groups: Sequence[Group]) -> tuple[list[Row], list[str]]:
        tally, _, timeline = evidence
        by_label: defaultdict[Label, list[Group]] = defaultdict(list)
        for group in groups:
            by_label[group.label].append(group)
        counts: dict[Group, Count] = {}
        series: dict[Group, list[Point]] = {group: [] for group in groups if timeline}
        for label, members in by_label.items():
            self.deadline.check()
            counts |= tally.counts(label, members)
            for points in timeline.points(tally, label, members) if timeline else ():
                self.deadline.check()
                for group, point in zip(members, points, strict=True):
                    series[group].append(point)
        rows = []
        for group in sorted(groups, key=lambda group: -counts[group].estimate):
            values, filter = describe(self.query, group)
            rows.append(Row(values, *counts[group], filter=filter, series=series.get(group)))
        return rows, [*tally.warnings, *(timeline.warnings() if timeline else ())]

    def _group_warnings(
        self, tally: Tally, rows: Sequence[Row], runner_up: float | None
    ) -> Iterator[str]:
        unit = "distinct values" if self.query.measure == "distinct" else self.query.measure
        if not self.query.top and runner_up is not None:
            yield f"only the largest {len(rows):,} groups are shown: add 'top N', or a filter"
        # A group smaller than the last one shown would not have been shown anyway.
        least = 0 if runner_up is None else rows[-1].estimate
        step = tally.largest_step() if self.query.by_header else 0
        if least < _SURELY_SEEN * step:
            faint = round(_FAINT * step)
            yield f"the data is sampled: groups of under about {faint:,} {unit} may be missing"
        if tally.lost and least < (most := round((runner_up or 0) + tally.lost)):
            yield f"too many groups to hold: some of up to {most:,} {unit} may be missing"

    def _answer(self, read: Pass, rows: list[Row], warnings: Sequence[str]) -> Answer:
        since, until = self.scope.since, self.scope.until
        start, end = read.caveats.extent or (None, None)
        gaps = read.caveats.gaps(since, until, self.now)
        by_agent: dict[str, int] = {}
        for origin, spans in gaps.items():
            by_agent[origin.agent] = max(by_agent.get(origin.agent, 0), missing(spans))
        return Answer(
            query=self.query.text,
            measure=self.query.measure,
            by=self.query.labels,
            start=start,
            end=end,
            step=self.scope.step,
            rows=rows,
            warnings=[
                *self.query.warnings,
                *read.warnings(),
                *read.caveats.warnings(since, until, gaps),
                *warnings,
            ],
            gaps=by_agent,
        )
