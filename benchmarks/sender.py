"""Sends a given number of small frames from one core, onto the veth pair of `benchmarks.wire`.

usage: python -m benchmarks.sender KIND,... PACKETS RATE

calm   heavy-tailed flows, which mostly repeat their headers
flood  SYNs from random IPv4 sources and ports
churn  the same from random IPv6 sources

With a rate, the kinds take turns and every frame is new. With rate 0, a million frames are made
first and sent over and over, as fast as `sendmmsg` goes.
"""

import ctypes
import os
import socket
import struct
import sys
import time

import numpy as np
from numpy.typing import NDArray

from benchmarks.wire import SENDING

_POOL = 1 << 20
_TURN = 1 << 18  # frames of one kind: several windows of the soak
_BATCH = 1024  # the most that one call takes
_SEGMENT = struct.pack("!HH8xBB6x", 0, 443, 0x50, 0x02)
_MACS = bytes.fromhex("020000000002 020000000001")
# Sources come from the ranges reserved for benchmarks and documentation.
_IPV4 = bytes.fromhex("0800 45000028 00000000 40060000 c6120000 c0000202")
_IPV6 = bytes.fromhex("86dd 60000000 00140640") + 2 * socket.inet_pton(
    socket.AF_INET6, "2001:db8::2"
)
_VECTOR = np.dtype([("base", np.uintp), ("length", np.uintp)])
_MESSAGE_WORDS, _VECTOR_WORD = 8, 2  # struct mmsghdr, and its msg_iov; msg_iovlen follows


def frames(kind: str, count: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    template = _MACS + (_IPV6 if kind == "churn" else _IPV4) + _SEGMENT
    rows = np.tile(np.frombuffer(template, np.uint8), (count, 1))
    if kind == "calm":
        noise = rng.integers(0, 256, (50_000, 5), np.uint8)[rng.zipf(1.2, count) % 50_000]
    else:
        noise = rng.integers(0, 256, (count, 14), np.uint8)
    rows[:, -20:-18] = noise[:, :2]
    if kind == "churn":
        rows[:, 26:38] = noise[:, 2:]
    else:
        rows[:, 27] |= noise[:, 2] & 1
        rows[:, 28:30] = noise[:, 3:5]
    return rows


class Batches:
    """Frames laid out as `sendmmsg` wants them."""

    def __init__(self, rows: NDArray[np.uint8]) -> None:
        self._rows = rows
        index = np.arange(len(rows), dtype=np.uintp)
        self._vectors = np.zeros(len(rows), _VECTOR)
        self._vectors["base"] = rows.ctypes.data + index * rows.shape[1]
        self._vectors["length"] = rows.shape[1]
        self._messages = np.zeros((len(rows), _MESSAGE_WORDS), np.uintp)
        self._messages[:, _VECTOR_WORD] = self._vectors.ctypes.data + index * _VECTOR.itemsize
        self._messages[:, _VECTOR_WORD + 1] = 1
        self._sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg

    def send(self, out: socket.socket, position: int, limit: int) -> int:
        at = position % len(self._rows)
        first = ctypes.c_void_p(self._messages[at:].ctypes.data)
        sent: int = self._sendmmsg(out.fileno(), first, min(_BATCH, len(self._rows) - at, limit), 0)
        if sent < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return sent


def main(kinds: list[str], packets: int, rate: float) -> None:
    if [name for _, name in socket.if_nameindex() if name != "lo"] != [SENDING]:
        sys.exit("error: this sends only inside the namespace that benchmarks.wire makes")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rng = np.random.default_rng(1)
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as out:
        out.setsockopt(263, 20, 1)  # SOL_PACKET, PACKET_QDISC_BYPASS
        out.bind((SENDING, 0))
        batches = Batches(frames(kinds[0], _TURN if rate else _POOL, rng))
        sent, start = 0, time.monotonic()
        while sent < packets:
            sent += batches.send(out, sent, packets - sent)
            if rate:
                if sent % _TURN == 0:
                    batches = Batches(frames(kinds[sent // _TURN % len(kinds)], _TURN, rng))
                time.sleep(max(0, start + sent / rate - time.monotonic()))
    print(time.monotonic() - start)


if __name__ == "__main__":
    main(sys.argv[1].split(","), int(sys.argv[2]), float(sys.argv[3]))
