"""What an answer's bounds cannot show: time without data, and packets that were never counted.

However many agents there are, each kind of warning names the worst few and counts the rest.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from collector.source import Origin, Piece
from sketchtap_common.times import format_span
from sketchtap_common.units import format_duration, format_size

Spans = Sequence[tuple[int, int]]

_NAMED = 3
_LINES = 6  # of gaps, and again of notes
_MAX_NOTES = 1000  # agents write them, so their variety has no other bound
_SHORTEST_GAP = 100  # ms: less is the seam between two windows
_FLEET = "the fleet"
_COUNTERS = {
    "dropped": "the kernel dropped packets, which are not counted",
    "unseen_packets": "the interface carried packets that capture never saw (flow offload?)",
    "undecoded": "frames of an unknown link type, or encrypted, are not counted",
    "truncated": "frames that end inside the IP header are not counted",
    "malformed": "malformed packets are not counted",
    "not_ip": "most frames are not IP, and are not counted",
    "no_ports": "packets cut off before their ports count as port 0",
    "merged": "packets were merged by GRO or TSO, so there were more than are counted",
    "late": "packets out of time order count in another window than their own",
    "untimed": "packets without a time count in the window that was open",
    "clock_steps": "the clock was stepped, so times may be off",
    "down_ms": "the interface was down or absent",
}


class Caveats:
    """Watches the pieces that an answer is made from."""

    def __init__(self, coverage: Mapping[Origin, Spans]) -> None:
        self.coverage = coverage
        edges = [
            edge for spans in coverage.values() if spans for edge in (spans[0][0], spans[-1][1])
        ]
        self.extent = (min(edges), max(edges)) if edges else None
        """From the start of the first window to the end of the last."""
        self._latest = (0, 0)  # the end and the length of the piece that ends last
        self._interfaces = Counter(origin.agent for origin in coverage)
        self._counters: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._notes: dict[str, set[str]] = {}

    def see(self, piece: Piece) -> None:
        first, last = self.extent or (piece.start, piece.end)
        self._latest = max(self._latest, (piece.end, piece.end - piece.start))
        self.extent = min(first, piece.start), max(last, piece.end)
        name = self._name(piece.origin) if piece.origin else _FLEET
        for counter in (*_COUNTERS, "frames", "unseen_bytes"):
            if amount := piece.counters.get(counter):
                self._counters[counter][name] += amount
        for note in piece.notes:
            if note in self._notes or len(self._notes) < _MAX_NOTES:
                self._notes.setdefault(note, set()).add(name)

    def gaps(self, since: int | None, until: int | None, now: int) -> dict[Origin, Spans]:
        """The times without data, but for a last window that is not yet due.

        With no range given, the range is the data's. With only `since`, it runs until now.
        """
        if self.extent is None and since is None:
            return {}
        start, end = self.extent or (now, now)
        start = start if since is None else since
        end = min(now, until if until is not None else end if since is None else now)
        # A window is sent once it closes, and agents spread their sending over up to a minute.
        due = now - 60_000 - min(max(self._latest[1], 60_000), 3_600_000)
        found: dict[Origin, Spans] = {}
        for origin, spans in self.coverage.items():
            edges = [start, *(edge for span in spans for edge in span), end]
            gaps = list(zip(edges[0::2], edges[1::2], strict=True))
            if gaps[-1][0] > due and spans:
                gaps.pop()
            if gaps := [(low, high) for low, high in gaps if high - low >= _SHORTEST_GAP]:
                found[origin] = gaps
        return found

    def warnings(
        self, since: int | None, until: int | None, gaps: Mapping[Origin, Spans]
    ) -> Iterator[str]:
        if self.extent is None:
            when = "" if since is None and until is None else " in this time"
            yield f"there is no data{when}, so nothing was counted"
        elif self.extent[0] < (since or 0) or (until is not None and self.extent[1] > until):
            yield f"windows count whole, so this covers {format_span(*self.extent)}"
        yield from self._gap_warnings(gaps)
        yield from self._counter_warnings()
        yield from self._note_warnings()

    def _gap_warnings(self, gaps: Mapping[Origin, Spans]) -> Iterator[str]:
        sharing: defaultdict[tuple[tuple[int, int], ...], list[Origin]] = defaultdict(list)
        for origin in sorted(gaps):
            sharing[tuple(gaps[origin])].append(origin)
        worst = sorted(sharing, key=lambda spans: -missing(spans) * len(sharing[spans]))
        for spans in worst[:_LINES]:
            longest = max(spans, key=lambda span: span[1] - span[0])
            line = f"{_listed(self._names(sharing[spans]))}: no data from {format_span(*longest)}"
            if len(spans) > 1:
                total = format_duration(missing(spans) / 1000)
                line += f", the longest of {len(spans):,} gaps that add up to {total}"
            yield line
        if rest := [origin for spans in worst[_LINES:] for origin in sharing[spans]]:
            yield f"{_listed(self._names(rest))}: further gaps; ask about fewer agents to see them"

    def _counter_warnings(self) -> Iterator[str]:
        for counter, meaning in _COUNTERS.items():
            amounts = self._counters[counter].most_common()
            if counter == "not_ip":  # some ARP is normal
                amounts = [(n, a) for n, a in amounts if 2 * a > self._counters["frames"][n]]
            if amounts:
                names = [name for name, _ in amounts]
                total = self._amount(counter, sum(amount for _, amount in amounts))
                yield f"{_listed(names)}: {meaning} ({total})"

    def _note_warnings(self) -> Iterator[str]:
        notes = sorted(self._notes.items(), key=lambda item: -len(item[1]))
        for note, names in notes[:_LINES]:
            # A note of a fleet-wide piece already begins with its origin.
            named = sorted(names - {_FLEET})
            yield f"{_listed(named)}: {note}" if named else note
        if len(notes) > _LINES:
            yield f"{len(notes) - _LINES:,} more notes: ask about fewer agents to see them"

    def _amount(self, counter: str, amount: int) -> str:
        if counter == "down_ms":
            return format_duration(amount / 1000)
        if counter == "unseen_packets":
            return f"{amount:,}, with {format_size(self._counters['unseen_bytes'].total())}"
        return f"{amount:,}"

    def _name(self, origin: Origin) -> str:
        alone = self._interfaces[origin.agent] <= 1
        return origin.agent if alone else f"{origin.agent}/{origin.iface}"

    def _names(self, origins: Sequence[Origin]) -> list[str]:
        """An agent stands for all its interfaces."""
        present = Counter(origin.agent for origin in origins)
        whole = {agent for agent, count in present.items() if count == self._interfaces[agent]}
        return list(dict.fromkeys(o.agent if o.agent in whole else self._name(o) for o in origins))


def missing(gaps: Spans) -> int:
    return sum(end - start for start, end in gaps)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
