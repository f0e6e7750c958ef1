"""Finds the IP header behind each kind of link header. Twin: c/links.c.

Each function returns the header's offset, or raises `Skipped` with the counter that says why there
is none. "undecoded" is for frames that may well carry IP, "not_ip" for those that do not.
"""

from collections.abc import Callable

# Linux's device types (ARPHRD) that have a link header. Packets of the others start at IP.
LOOPBACK = 772
LINK_TYPE_OF_DEVICE = {1: 1, LOOPBACK: 1, 774: 10, 801: 105, 803: 127}
RAW_IP = 101

_LLC = 4  # stands for any 802.3 length, and is what Linux calls LLC
_LONGEST_802_3 = 1500
_SNAP = b"\xaa\xaa\x03"


class Skipped(Exception):
    """The frame yields no header. The argument is the counter to raise."""


def take(data: bytes, at: int, size: int) -> bytes:
    if at + size > len(data):
        raise Skipped("truncated")
    return data[at : at + size]


def after_link(link_type: int, data: bytes) -> int:
    if link_type not in LINKS:
        raise Skipped("unknown_link")
    return LINKS[link_type](data)


def after_ethertype(kind: int, data: bytes, at: int) -> int:
    while kind not in (0x0800, 0x86DD):
        if kind in (0x8100, 0x88A8, 0x9100):  # VLAN tags, to any depth
            kind, at = int.from_bytes(take(data, at + 2, 2)), at + 4
        elif kind <= _LONGEST_802_3:
            llc = take(data, at, 3)
            if llc == b"\x06\x06\x03":
                return at + 3
            if llc != _SNAP or take(data, at + 3, 5)[:3] not in (b"\0\0\0", b"\0\0\xf8"):
                raise Skipped("not_ip")
            kind, at = int.from_bytes(take(data, at + 6, 2)), at + 8
        elif kind in (0x8847, 0x8848):
            return _after_mpls(data, at)
        elif kind == 0x8864:  # a PPPoE session
            return _after_ppp(data, at + 6)
        else:  # MACsec, provider backbone bridging and batman-adv wrap other frames
            raise Skipped("undecoded" if kind in (0x88E5, 0x88E7, 0x4305) else "not_ip")
    return at


def _after_typed(data: bytes, type_at: int) -> int:
    return after_ethertype(int.from_bytes(take(data, type_at, 2)), data, type_at + 2)


def _after_mpls(data: bytes, at: int) -> int:
    while not take(data, at, 5)[2] & 1:
        at += 4
    if data[at + 4] >> 4 not in (4, 6):  # a pseudowire
        raise Skipped("undecoded")
    return at + 4


def _after_ppp(data: bytes, at: int) -> int:
    if take(data, at, 2) == b"\xff\x03":
        at += 2
    size = 1 if take(data, at, 2)[0] & 1 else 2
    protocol, at = int.from_bytes(data[at : at + size]), at + size
    if protocol in (0x21, 0x57):
        return at
    if protocol in (0x281, 0x283):
        return _after_mpls(data, at)
    raise Skipped("undecoded" if protocol < 0x100 else "not_ip")  # compressed or multilink data


def _after_serial(data: bytes) -> int:
    is_cisco_hdlc = data[:1] in (b"\x0f", b"\x8f")
    return _after_typed(data, 2) if is_cisco_hdlc else _after_ppp(data, 0)


def _after_fddi(data: bytes) -> int:
    if take(data, 0, 1)[0] & 0x30 != 0x10:
        raise Skipped("not_ip")
    return after_ethertype(_LLC, data, 13)


def _after_wifi(data: bytes, at: int = 0, padded: bool = False) -> int:
    kind, flags = take(data, at, 2)
    if kind & 0x4F != 0x08:  # management, control, or data without a body
        raise Skipped("not_ip")
    length = 30 if flags & 3 == 3 else 24
    if kind & 0x80:  # QoS, perhaps followed by HT control
        if take(data, at + length, 2)[0] & 0x80:  # several packets in one frame
            raise Skipped("undecoded")
        length += 6 if flags & 0x80 else 2
    at += _aligned(length, 4) if padded else length
    # Go by the content, not the "protected" flag: some drivers decrypt and leave it set.
    if take(data, at, 3) != _SNAP:
        raise Skipped("undecoded")
    return after_ethertype(_LLC, data, at)


def _after_radiotap(data: bytes, at: int = 0) -> int:
    length = int.from_bytes(take(data, at, 8)[2:4], "little")
    radiotap, field = take(data, at, length), 8
    if length < 8:
        raise Skipped("malformed")
    while radiotap[field - 1] & 0x80 and field + 4 <= length:  # further "present" words
        field += 4
    if radiotap[4] & 1:  # a timestamp comes before the flags
        field = _aligned(field, 8) + 8
    flags = radiotap[field] if radiotap[4] & 2 and field < length else 0
    if flags & 0x40:  # it failed its checksum
        raise Skipped("malformed")
    return _after_wifi(data, at + length, padded=bool(flags & 0x20))


def _after_ppi(data: bytes) -> int:
    at, inner = int.from_bytes(take(data, 0, 8)[2:4], "little"), int.from_bytes(data[4:8], "little")
    if at < 8:
        raise Skipped("malformed")
    if inner == 1:
        return _after_typed(data, at + 12)
    if inner in (105, 127):
        return _after_wifi(data, at) if inner == 105 else _after_radiotap(data, at)
    raise Skipped("undecoded")


def _after_nflog(data: bytes) -> int:
    family, at = take(data, 0, 4)[0], 4
    if family not in (2, 10, 7):
        raise Skipped("not_ip")
    while True:
        # Attributes are in the writer's byte order. A type's high byte holds only two flags.
        attribute = take(data, at, 4)
        low, high, kind = (
            attribute[:3] if attribute[3] % 0x40 == 0 else attribute[1::-1] + attribute[3:]
        )
        if kind == 9 and family == 7:  # a bridge's payload does not say what it is
            raise Skipped("undecoded")
        if kind == 9:
            return at + 4
        if high * 256 + low < 4:
            raise Skipped("malformed")
        at += _aligned(high * 256 + low, 4)


def _after_family(data: bytes) -> int:
    """The family is in either byte order, and each system has its own number for IPv6."""
    family = min(int.from_bytes(take(data, 0, 4), order) for order in ("big", "little"))
    if family not in (2, 10, 24, 28, 30):
        raise Skipped("not_ip")
    return 4


def _after_cooked(data: bytes, device_at: int, type_at: int, end: int) -> int:
    cooked = take(data, 0, end)
    device, kind = (int.from_bytes(cooked[at : at + 2]) for at in (device_at, type_at))
    if device == 803:
        return _after_radiotap(data, end)
    if kind <= _LONGEST_802_3 and kind != _LLC:
        raise Skipped("not_ip")
    return after_ethertype(kind, data, end)


def _aligned(size: int, to: int) -> int:
    return -(-size // to) * to


LINKS: dict[int, Callable[[bytes], int]] = {
    1: lambda data: _after_typed(data, 12),  # Ethernet
    **dict.fromkeys((0, 108), _after_family),  # NULL, LOOP
    **dict.fromkeys((9, 50), _after_serial),  # PPP
    51: lambda data: _after_ppp(data, 6),  # PPPoE without Ethernet
    104: lambda data: _after_typed(data, 2),  # Cisco HDLC
    10: _after_fddi,
    **dict.fromkeys((12, 14, RAW_IP, 228, 229), lambda data: 0),
    105: _after_wifi,
    113: lambda data: _after_cooked(data, 2, 14, 16),  # Linux SLL
    276: lambda data: _after_cooked(data, 8, 0, 20),  # Linux SLL2
    127: _after_radiotap,
    192: _after_ppi,
    239: _after_nflog,
}
"""By pcap link type."""
