"""One test of a filter: a comparison such as `dport in (80, 443)`, or one of tcpdump's forms."""

from collections.abc import Sequence
from dataclasses import dataclass

from collector.query import filters
from collector.query.errors import Mistake, Word
from collector.query.filters import Filter, Named, Range, all_of, any_of, negate, one_of, within
from collector.query.names import (
    ADDRESS_BITS,
    ADDRESS_FIELDS,
    FIELDS,
    FOREIGN_FIELDS,
    KEYWORDS,
    ORIGIN_FIELDS,
    PORT_PROTOCOLS,
    PROTOCOLS,
    SERVICES,
    TCP_FLAGS,
)
from collector.query.values import long_net, masked_net, value_range, version_of

_VERSIONS = {"ip": 4, "ip6": 6, "ipv4": 4, "ipv6": 6}
_ONE_VERSION = {"icmp": 4, "igmp": 4, "vrrp": 4, "icmp6": 6}  # as in tcpdump
_DIRECTIONS = ("src", "dst", "src or dst", "dst or src", "src and dst", "dst and src")
_KINDS = ("host", "net", "port", "portrange", "proto")
_LINK_WORDS = (
    "ether", "arp", "rarp", "vlan", "mpls", "pppoes", "pppoed", "wlan", "stp", "llc", "gateway",
    "broadcast", "inbound", "outbound",
)  # fmt: skip
_FORM_WORDS = (*_VERSIONS, *PROTOCOLS, "src", "dst", *_KINDS)
_FOREIGN_KEYWORDS = {"group": "", "order": "", "limit": "top", "from": "where", "is": "="}


@dataclass(frozen=True)
class Qualifiers:
    """What stands before the value in `tcp dst port 80`."""

    protocol: Word | None = None
    direction: str | None = None
    kind: str | None = None

    @property
    def take_value(self) -> bool:
        return bool(self.direction or self.kind)

    @property
    def fields(self) -> tuple[str, ...]:
        if self.kind == "proto":
            return ("proto",)
        both = ("sport", "dport") if self.kind in ("port", "portrange") else ADDRESS_FIELDS
        return {"src": both[:1], "dst": both[1:]}.get(self.direction or "", both)


def split_qualifiers(words: Sequence[Word]) -> tuple[Qualifiers, Sequence[Word]]:
    """The leading qualifiers, and the words after them."""
    found: list[Word | None] = []
    for choices in ((*_VERSIONS, *PROTOCOLS), _DIRECTIONS, _KINDS):
        if words and _lower(words[0]) in choices:
            found.append(words[0])
            words = words[1:]
        else:
            found.append(None)
    protocol, direction, kind = found
    if direction and kind and _lower(kind) == "proto":
        raise Mistake("a protocol has no direction", direction, direction.replaced(""))
    return Qualifiers(protocol, direction and _lower(direction), kind and _lower(kind)), words


def form(words: Sequence[Word], last: Qualifiers) -> tuple[Filter, Qualifiers]:
    """A tcpdump form. A lone value takes the `last` qualifiers, as in `port 80 or 443`."""
    qualifiers, rest = split_qualifiers(words)
    if qualifiers == Qualifiers():
        if not last.take_value or _is_reserved(words[0]):
            raise _unknown(words)
        qualifiers = last
    if not qualifiers.take_value:
        if rest:
            raise stray(rest[0], rest[0].preceded("port "), *rest[0].respelt(_FORM_WORDS))
        return _protocol(words[0]), qualifiers
    if not rest:
        raise Mistake(f"{words[-1]} needs a value after it", words[-1])
    value, *extra = rest
    if qualifiers.kind == "net":
        if len(extra) >= 2 and _lower(extra[0]) == "mask":
            value, extra = masked_net(value, extra[1]), extra[2:]
        value = long_net(value)
    if qualifiers.kind is None and (extra or value.text.isdigit()):
        try:
            value_range("src", value)
        except Mistake as mistake:
            edits = *value.respelt(_KINDS), value.preceded("port "), *mistake.edits
            raise Mistake(str(mistake), value, *edits) from None
    filter = _qualified(qualifiers, [value_range(qualifiers.fields[0], value)])
    if extra:
        raise stray(extra[0])
    return filter, qualifiers


def comparison(words: Sequence[Word], operator: Word, values: Sequence[Word]) -> Filter:
    """`words operator values`, where the operator is a sign, `in` or `has`."""
    sign = {"==": "=", "<>": "!="}.get(operator.text, operator.text.lower())
    if sign == "!=":
        return negate(comparison(words, operator.replaced("="), values))
    if len(values) > 1 and sign not in ("in", "has"):
        raise Mistake(f"{operator} takes one value", operator, operator.replaced(" in "))
    field = _lower(words[0])
    if sign == "has" and (field != "tcp_flags" or len(words) > 1):
        edits = words[0].replaced("tcp_flags"), operator.replaced("in")
        raise Mistake("only tcp_flags goes before 'has'", operator, *edits)
    if field in FIELDS and len(words) == 1:
        if field not in ORIGIN_FIELDS:
            return within(field, _ranges(field, sign, values))
        if sign not in ("=", "in"):
            raise Mistake(f"{field} is a name: compare it with =, != or in", operator)
        return Named(field, frozenset(value.text for value in values))
    qualifiers, rest = split_qualifiers(words)
    if qualifiers.take_value and not rest:
        return _qualified(qualifiers, _ranges(qualifiers.fields[0], sign, values))
    if len(words) > 1 and (field in FIELDS or rest != words):
        raise stray(words[-1] if field not in FIELDS or len(words) > 2 else words[1])
    raise unknown_field(words[0], *words[0].respelt(_KINDS))


def unknown_field(word: Word, *edits: Word) -> Mistake:
    foreign = [
        word.replaced(FOREIGN_FIELDS[name]) for name in FOREIGN_FIELDS.keys() & {_lower(word)}
    ]
    if _lower(word) in _DIRECTIONS:
        foreign = [word.replaced("src, dst")]
    guesses = *foreign, *word.respelt(FIELDS), *edits
    listing = "" if guesses else f": the fields are {', '.join(FIELDS)}"
    return Mistake(f"{word} is not a field{listing}", word, *guesses)


def stray(word: Word, *edits: Word) -> Mistake:
    """A word where none should stand."""
    foreign = _FOREIGN_KEYWORDS.get(_lower(word))
    guesses = [] if foreign is None else [word.replaced(foreign)]
    guesses += [word.preceded("and "), *word.respelt(KEYWORDS), *edits, word.preceded(", ")]
    return Mistake(f"did not expect {word} here", word, *guesses)


def _ranges(field: str, sign: str, values: Sequence[Word]) -> list[Range]:
    ranges = [value_range(field, value) for value in values]
    if sign in ("=", "in"):
        return ranges
    for (low, high), value in zip(ranges, values, strict=True):
        if low != high:
            raise Mistake(f"'{sign}' needs a single value, not a range", value)
    bottom, top = 0, filters.largest(field)
    if sign == "has":
        mask = 0
        for flags, _ in ranges:
            mask |= flags
        return [(flags, flags) for flags in range(top + 1) if flags & mask == mask]
    at = ranges[0][0]
    if field in ADDRESS_FIELDS:  # addresses are ordered only within their IP version
        bottom = filters.ADDRESS_BASE[version_of(at)]
        top = bottom + (1 << ADDRESS_BITS[version_of(at)]) - 1
    return [{"<": (bottom, at - 1), "<=": (bottom, at), ">": (at + 1, top), ">=": (at, top)}[sign]]


def _qualified(qualifiers: Qualifiers, ranges: list[Range]) -> Filter:
    join = all_of if " and " in (qualifiers.direction or "") else any_of
    parts = [join(within(field, ranges) for field in qualifiers.fields)]
    ports = qualifiers.kind in ("port", "portrange")
    # Other protocols are stored with port 0, so only that value needs the protocol tested.
    if ports and any(low == 0 for low, _ in ranges):
        parts.append(one_of("proto", *PORT_PROTOCOLS))
    if word := qualifiers.protocol:
        name = _lower(word)
        if ports and name in PROTOCOLS and PROTOCOLS[name] not in PORT_PROTOCOLS:
            raise Mistake(f"{name} has no ports: only tcp, udp and sctp do", word)
        parts.append(_protocol(word))
    return all_of(parts)


def _protocol(word: Word) -> Filter:
    name = _lower(word)
    if name in _VERSIONS:
        return one_of("version", _VERSIONS[name])
    parts = [one_of("proto", PROTOCOLS[name])]
    if name in _ONE_VERSION:
        parts.append(one_of("version", _ONE_VERSION[name]))
    return all_of(parts)


def _is_reserved(word: Word) -> bool:
    return _lower(word) in (*FIELDS, *_LINK_WORDS, "less", "greater", "multicast")


def _unknown(words: Sequence[Word]) -> Mistake:
    word, name = words[0], _lower(words[0])
    if name in _LINK_WORDS:
        return Mistake(f"{word} is below IP, and only IP and port headers are kept", word)
    if name in ("less", "greater"):
        reason = f"{word} tests the frame's length, and only the IP length is kept"
        return Mistake(reason, word, word.replaced("len <=" if name == "less" else "len >="))
    if name == "multicast":
        nets = word.replaced("dst in (224.0.0.0/4, ff00::/8)")
        return Mistake("multicast is told by the destination address", word, nets)
    if name in FIELDS:
        edits = [edit for second in words[1:2] for edit in stray(second).edits]
        sign = word.replaced(f"{name} {'has' if name == 'tcp_flags' else '='}")
        return Mistake(f"{word} needs a comparison, such as = or in", word, sign, *edits)
    edits = word.respelt(_FORM_WORDS)
    if name in SERVICES or name.isdigit():
        edits.insert(0, word.preceded("port "))
    elif name in TCP_FLAGS:
        edits.insert(0, word.preceded("tcp_flags has "))
    elif "." in name or ":" in name:
        edits.insert(0, word.preceded("net " if "/" in name else "host "))
    reason = f"{word} is no test: write one like 'dport = 443', 'host 10.0.0.7' or 'tcp'"
    return Mistake(reason, word, *edits, *unknown_field(word).edits)


def _lower(word: Word) -> str:
    return " ".join(word.text.lower().split())
