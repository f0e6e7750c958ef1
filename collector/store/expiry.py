"""Deletes what is too old, or does not fit under the size cap.

Detail is deleted only once merges hold it, so no packet is lost until its whole day goes. A day
goes for the whole fleet at once, so that all ways to read it agree, and leaves a record.

Age counts from arrival: a replay of an old capture is kept as long as live data, and an agent
with a wrong clock affects nobody else.
"""

import logging
from collections.abc import Iterator

from collector.store import agents, pieces, spans
from collector.store.database import Database, Transaction
from collector.store.pieces import DAY, FLEET, HOUR, LEVELS, MINUTE_MS, RAW, Node
from collector.store.settings import StoreSettings
from sketchtap_common.units import format_size

_log = logging.getLogger(__name__)

_DAY_MS = DAY * MINUTE_MS
# Pieces deleted in one transaction, which ingest may have to wait for.
_BATCH = 100
# What a piece takes on disk beside its payload: two rows and their index entries.
_ROW_BYTES = 400
_HELD = "parent <> 0 AND COALESCE(pool, 1) <> 0"
# Data that its own time shows to be recent is kept as well: the collector's clock may have been
# behind when it arrived, as on a machine that boots in 1970.
_OLD = "arrived < ? AND NOT (end_ms BETWEEN ? AND ?)"


class Expiry:
    def __init__(self, database: Database, settings: StoreSettings) -> None:
        self._database = database
        self._cap = settings.max_size
        longer = {HOUR: settings.keep_hourly, DAY: settings.keep_daily}
        # The bound keeps "for ever", however it is written, within SQL's integers.
        self._keep = {
            level: max(1, round(min(longer.get(level, settings.keep_raw), 1e12) * 1000))
            for level in LEVELS
        }
        self._warned = -2 * _DAY_MS

    def by_age(self, now: int) -> Iterator[None]:
        """Yields after each transaction."""
        for level in LEVELS[:-1]:
            while old := self._oldest(level, _OLD, *self._limits(level, now)):
                self._delete(old)
                yield
        since = now - self._keep[DAY]
        for top in self._days(_OLD, *self._limits(DAY, now)):
            day = self._day_of(top)
            if all(node.arrived < since and not since <= node.end <= now for node in day):
                self._delete_day(day)
                yield

    def by_size(self, now: int) -> Iterator[None]:
        """Shortens all retention times by one factor, until the data fits."""
        if self._cap is None:
            return
        with self._database.read() as tx:
            excess = _used(tx, "1 = 1") - self._cap
            # These will soon shrink into merges, so a burst of them must not cost a day's history.
            waiting = _used(tx, f"parent = 0 AND level = {RAW}")
        while excess > 0 and (doomed := self._most_worn(now, whole_days=excess > waiting)):
            if doomed[0].level == DAY:
                self._delete_day(doomed)
            else:
                while _bytes(doomed[:-1]) >= excess:
                    doomed.pop()
                self._delete(doomed)
            excess -= _bytes(doomed)
            yield
        if excess > 0 and abs(now - self._warned) > _DAY_MS:
            self._warned = now
            _log.warning(
                "the store is %s over max_size with data that is still being rolled up: "
                "if that lasts, raise max_size under [store]",
                format_size(excess),
            )

    def _most_worn(self, now: int, whole_days: bool) -> list[Node]:
        """The pieces that have used up the largest share of their time: detail, or one day."""

        def wear(node: Node) -> float:
            return max(1, now - node.arrived) / self._keep[node.level]

        detail = [node for level in LEVELS[:-1] for node in self._oldest(level, "1 = 1")]
        detail.sort(key=lambda node: (-wear(node), node.level, node.start))
        for top in self._days("1 = 1") if whole_days else ():
            if ahead := [node for node in detail if wear(node) >= wear(top)]:
                return ahead[:_BATCH]
            day = self._day_of(top)
            settled = all(node.level == DAY or (node.parent and node.pool != 0) for node in day)
            if day and settled:
                return sorted(day, key=lambda node: -node.level)
        return detail[:_BATCH]

    def _limits(self, level: int, now: int) -> tuple[int, int, int]:
        return now - self._keep[level], now - self._keep[level], now

    def _oldest(self, level: int, condition: str, *parameters: int) -> list[Node]:
        condition = f"level = {level} AND {_HELD} AND {condition} ORDER BY arrived LIMIT {_BATCH}"
        with self._database.read() as tx:
            return pieces.select(tx, condition, *parameters)

    def _days(self, condition: str, *parameters: int) -> list[Node]:
        """Every day has a fleet-wide merge, which arrived with the last of its data."""
        condition = f"parent = 0 AND level = {DAY} AND agent = ? AND {condition}"
        with self._database.read() as tx:
            tops = pieces.select(tx, condition, FLEET, *parameters)
        return sorted(tops, key=lambda node: (node.arrived, node.start))

    def _day_of(self, top: Node) -> list[Node]:
        """All pieces that start on a day. Merging never joins pieces that start on two."""
        start = top.start // _DAY_MS * _DAY_MS
        condition = "agent IN ({}) AND start_ms >= ? AND start_ms < ?"
        with self._database.read() as tx:
            names = sorted({FLEET, *(origin.agent for origin in agents.origins(tx))})
            return list(pieces.select_among(tx, condition, names, start, start + _DAY_MS))

    def _delete(self, nodes: list[Node]) -> None:
        with self._database.write() as tx:
            pieces.delete(tx, nodes)

    def _delete_day(self, day: list[Node]) -> None:
        if not day:
            return
        start = day[0].start // _DAY_MS * _DAY_MS
        ends = {}
        for node in sorted(day, key=lambda node: node.end):
            if node.origin:
                ends[node.origin] = node.end
        with self._database.write() as tx:
            agents.lock(tx, (origin.agent for origin in ends))
            pieces.delete(tx, day)
            for origin, end in ends.items():
                spans.expire(tx, origin, start, max(end, start + _DAY_MS))


def _used(tx: Transaction, condition: str) -> int:
    sql = f"SELECT COALESCE(SUM(size + {_ROW_BYTES}), 0) FROM pieces WHERE {condition}"
    return int(tx.row(sql)[0])


def _bytes(nodes: list[Node]) -> int:
    return sum(node.size + _ROW_BYTES for node in nodes)
