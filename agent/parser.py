"""Turns frames into keys: one frame, a stretch of a capture file, or the blocks of a ring.

Every call fills the buffer of keys from its start. Twins: c/walk.c, c/module.c.
"""

import mmap
import struct
from array import array
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from agent import links
from agent.ip import read_header
from agent.pseudonyms import hide_address
from sketches._header import KEY_SIZE, pack

COUNTERS = (
    *("frames", "frame_bytes", "not_ip", "truncated", "malformed", "undecoded", "unknown_link"),
    *("no_ports", "merged", "late", "untimed"),
)
MAX_BLOCK = 2**24
SECTION_BLOCK, INTERFACE_BLOCK = 0x0A0D0D0A, 1

_MAX_FRAME = 2**20  # twice BIG TCP's largest: a longer record is damage
_OBSOLETE_BLOCK, _SIMPLE_BLOCK, _PACKET_BLOCK = 2, 3, 6
_OUTGOING = 4


class Stop(IntEnum):
    """Why a walk through a file ended."""

    NEED_DATA = 0
    FULL = 1
    OTHER_WINDOW = 2
    OTHER_BLOCK = 3
    """A pcapng section or interface block, which the caller reads."""
    DAMAGED = 4


class Layout(NamedTuple):
    big_endian: bool
    record_header: int = 0
    """0 for pcapng."""
    ticks_per_second: int = 0


class Interface(NamedTuple):
    """Packets from `early` to `end` ticks are in the window; those before `start` are late."""

    link_type: int
    snap_length: int
    early: int
    start: int
    end: int
    program: int
    """The address of a BPF program, or 0."""


class _Record(NamedTuple):
    length: int
    frame: bytes | None = None
    wire_length: int = 0
    interface: int = 0
    ticks: int | None = None


class Parser:
    def __init__(self, keys: bytearray, ipv4_prefix: int, ipv6_prefix: int, key: bytes) -> None:
        self._keys, self._key_count = keys, 0
        self._host_bits, self._key = {4: 32 - ipv4_prefix, 6: 128 - ipv6_prefix}, key
        self._counters = dict.fromkeys(COUNTERS, 0)

    def take_counters(self) -> list[int]:
        counters, self._counters = self._counters, dict.fromkeys(COUNTERS, 0)
        return list(counters.values())

    def frame(self, link_type: int, data: bytes, wire_length: int, mtu: int) -> int:
        """Return the number of keys."""
        self._key_count = 0
        self._count(data, wire_length, partial(links.after_link, link_type), mtu)
        return self._key_count

    def file(
        self, data: memoryview, layout: Layout, interfaces: "array[int]", run_bpf: int
    ) -> tuple[int, int, int, int, int, int]:
        """Return a `Stop`; the bytes, records and keys done; the next link and time, if needed."""
        size = len(Interface._fields)
        known = [Interface(*interfaces[at : at + size]) for at in range(0, len(interfaces), size)]
        at = records = self._key_count = 0
        while records < len(self._keys) // KEY_SIZE:
            rest = data[at:]
            record = _pcap(rest, layout) if layout.record_header else _pcapng(rest, layout, known)
            if isinstance(record, Stop):
                return record, at, records, self._key_count, 0, 0
            if record.frame is not None:
                link, ticks = known[record.interface], record.ticks
                if ticks is not None and not link.early <= ticks <= link.end:
                    return Stop.OTHER_WINDOW, at, records, self._key_count, record.interface, ticks
                records += 1
                if not link.program or _passes(run_bpf, link.program, record):
                    self._counters["untimed"] += ticks is None
                    self._counters["late"] += ticks is not None and ticks < link.start
                    find_ip = partial(links.after_link, link.link_type)
                    self._count(record.frame, record.wire_length, find_ip, 0)
            at += record.length
        return Stop.FULL, at, records, self._key_count, 0, 0

    def ring(
        self, ring: mmap.mmap, block_size: int, blocks: int, cursor: int, mtu: int
    ) -> tuple[int, int]:
        """Hand ready TPACKET_V3 blocks back to the kernel. Return the cursor and the key count."""
        room, self._key_count = len(self._keys) // KEY_SIZE, 0
        for _ in range(blocks):
            block = cursor * block_size
            status, packets, first = struct.unpack_from("=III", ring, block + 8)
            if not status & 1 or packets > room:
                break
            at = block + first
            for _ in range(packets):
                at += self._count_slot(ring, at, mtu)
            struct.pack_into("=I", ring, block + 8, 0)
            room, cursor = room - packets, (cursor + 1) % blocks
        return cursor, self._key_count

    def _count_slot(self, ring: mmap.mmap, at: int, mtu: int) -> int:
        following, size, wire_length, link_at, network_at, protocol, device, packet_type = (
            struct.unpack_from("=I8xII4xHH22x2s4xHB", ring, at)
        )

        def find_ip(data: bytes) -> int:
            if device in links.LINK_TYPE_OF_DEVICE:
                return links.after_link(links.LINK_TYPE_OF_DEVICE[device], data)
            kind, ip_at = int.from_bytes(protocol), (network_at - link_at) & 0xFFFF
            return links.after_ethertype(kind, data, ip_at) if kind > 1500 else ip_at

        if (device, packet_type) != (links.LOOPBACK, _OUTGOING):  # it comes back in at once
            data = ring[at + link_at : at + link_at + size]
            self._count(data, wire_length, find_ip, 0 if device == links.LOOPBACK else mtu)
        return int(following)

    def _count(
        self, data: bytes, wire_length: int, find_ip: Callable[[bytes], int], mtu: int
    ) -> None:
        wire_length = max(wire_length, len(data))
        self._counters["frames"] += 1
        self._counters["frame_bytes"] += wire_length
        try:
            at = find_ip(data)
            header, cut = read_header(data[at:], wire_length - at)
        except links.Skipped as skipped:
            self._counters[skipped.args[0]] += 1
            return
        self._counters["no_ports"] += cut
        self._counters["merged"] += 0 < mtu < header.len
        if host_bits := self._host_bits[header.version]:
            hide = partial(hide_address, version=header.version, host_bits=host_bits, key=self._key)
            header = header._replace(src=hide(header.src), dst=hide(header.dst))
        at = self._key_count * KEY_SIZE
        self._keys[at : at + KEY_SIZE] = pack(header)
        self._key_count += 1


def _words(data: memoryview, layout: Layout, at: int, count: int) -> tuple[int, ...]:
    return struct.unpack_from(f"{'>' if layout.big_endian else '<'}{count}I", data, at)


def _pcap(data: memoryview, layout: Layout) -> _Record | Stop:
    if len(data) < layout.record_header:
        return Stop.NEED_DATA
    seconds, fraction, size, wire_length = _words(data, layout, 0, 4)
    length = layout.record_header + size
    if size > _MAX_FRAME:
        return Stop.DAMAGED
    if length > len(data):
        return Stop.NEED_DATA
    ticks = seconds * layout.ticks_per_second + fraction
    return _Record(length, bytes(data[layout.record_header : length]), wire_length, 0, ticks)


def _pcapng(data: memoryview, layout: Layout, interfaces: list[Interface]) -> _Record | Stop:
    if len(data) < 12:
        return Stop.NEED_DATA
    kind, length, first_word = _words(data, layout, 0, 3)
    if kind == SECTION_BLOCK:  # its length may be in another byte order
        return Stop.OTHER_BLOCK
    if length < 12 or length % 4 or length > MAX_BLOCK:
        return Stop.DAMAGED
    if length > len(data):
        return Stop.NEED_DATA
    if _words(data, layout, length - 4, 1) != (length,):
        return Stop.DAMAGED
    if kind not in (_OBSOLETE_BLOCK, _SIMPLE_BLOCK, _PACKET_BLOCK):
        return Stop.OTHER_BLOCK if kind == INTERFACE_BLOCK else _Record(length)
    if length < (16 if kind == _SIMPLE_BLOCK else 32) or not interfaces:
        return Stop.DAMAGED
    if kind == _SIMPLE_BLOCK:
        size = min(first_word, length - 16, interfaces[0].snap_length or length)
        return _Record(length, bytes(data[12 : 12 + size]), first_word)
    interface, high, low, size, wire_length = _words(data, layout, 8, 5)
    if kind == _OBSOLETE_BLOCK:
        interface = interface >> 16 if layout.big_endian else interface & 0xFFFF
    if interface >= len(interfaces) or size > length - 32:
        return Stop.DAMAGED
    return _Record(length, bytes(data[28 : 28 + size]), wire_length, interface, high << 32 | low)


def _passes(run_bpf: int, program: int, record: _Record) -> bool:
    from ctypes import CFUNCTYPE, c_char_p, c_uint, c_void_p  # only a filter needs ctypes

    run = CFUNCTYPE(c_uint, c_void_p, c_char_p, c_uint, c_uint)(run_bpf)
    return bool(run(program, record.frame, record.wire_length, len(record.frame or b"")))
