"""A query's view of the store: its pieces, its coverage, and what is known to be absent."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import cast

from collector.source import Origin, Piece, Reading, Scope
from collector.store import agents, pieces, planner, runs, spans
from collector.store.database import Database, Transaction
from collector.store.spans import Span
from sketchtap_common.times import format_span, format_time

FOREVER = 1 << 62
"""Beyond any number in a store, and small enough to calculate with in SQL."""
# A fleet's worth of like warnings would bury the rest.
_MOST_WARNINGS = 5


def read(database: Database, scope: Scope) -> Reading:
    """All of it comes from one transaction, which lasts as long as the iterator of pieces."""
    steps = _read(database, scope)
    coverage, warnings = cast(tuple[dict[Origin, list[Span]], list[str]], next(steps))
    return Reading(cast(Iterator[Piece], steps), coverage, warnings)


def _read(database: Database, scope: Scope) -> Generator[object, None, None]:
    """Yields the coverage and warnings, then each piece. Dropping it ends the transaction."""
    since = -FOREVER if scope.since is None else max(-FOREVER, min(scope.since, FOREVER))
    until = FOREVER if scope.until is None else max(-FOREVER, min(scope.until, FOREVER))
    with database.read() as tx:
        is_replay = agents.origins(tx)
        origins = list(filter(scope.wants, is_replay))
        covered = spans.within(tx, since, until)
        # A live origin without data is silent, but a capture of another time lacks nothing.
        coverage = {o: covered.get(o, []) for o in origins if o in covered or not is_replay[o]}
        fleet = scope.wants is None and not scope.needs_origin
        nodes = planner.plan(tx, planner.Range(since, until, scope.step), origins, fleet)
        warnings = _capped(_expired(tx, since, until, origins), "spans have expired")
        warnings += _capped(_unseen_gaps(tx, since, until, coverage), "streams have gaps")
        try:
            yield coverage, warnings
            nodes.sort(key=lambda node: (node.start, node.agent, node.iface))
            for node, held in pieces.load(tx, nodes):
                yield Piece(
                    node.origin, held.start, held.end, held.summary, held.counters, held.notes
                )
        except GeneratorExit:
            return  # Ends the transaction in good order, so that its connection is used again.


def _expired(tx: Transaction, since: int, until: int, origins: list[Origin]) -> Iterator[str]:
    gone = spans.within(tx, since, until, expired=True)
    for start, end in reversed(spans.unite(s for origin in origins for s in gone.get(origin, ()))):
        yield (
            f"data from {format_span(start, end)} has expired "
            "(see keep_daily and max_size under [store])"
        )


def _unseen_gaps(
    tx: Transaction, since: int, until: int, coverage: Mapping[Origin, list[Span]]
) -> Iterator[str]:
    """Missing snapshots that leave no hole in the coverage, such as around a clock step."""
    for gap in runs.gaps(tx, since, until):
        if not coverage.get(gap.origin):
            continue
        name, count = "/".join(gap.origin), gap.last - gap.first + 1
        missing = f"{count:,} {'frame' if gap.replayed else 'window'}{'s' * (count != 1)}"
        if gap.after is None:
            yield f"{name}: the store lacks {missing} from before {format_time(gap.before)}"
        elif gap.after >= gap.before or any(
            start <= max(gap.after, since) and min(gap.before, until) <= end
            for start, end in coverage[gap.origin]
        ):
            yield f"{name}: the store lacks {missing} from around {format_time(gap.after)}"


def _capped(warnings: Iterable[str], rest: str) -> list[str]:
    found = list(warnings)
    if len(found) > _MOST_WARNINGS + 1:
        found[_MOST_WARNINGS:] = [f"{len(found) - _MOST_WARNINGS:,} more {rest}"]
    return found
