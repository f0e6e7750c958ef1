"""The generator's traffic in the other shapes that a replay must be as fast on."""

import struct
from pathlib import Path

import numpy as np

from collector.columns import Array

_FILE_HEADER, _RECORD, _FRAME = 24, 70, 54


def _records(pcap: Path) -> Array:
    return np.fromfile(pcap, np.uint8, offset=_FILE_HEADER).reshape(-1, _RECORD)


def as_pcapng(pcap: Path, out: Path) -> None:
    records = _records(pcap)
    words = records[:, :16].copy().view("<u4")
    micros = words[:, 0].astype(np.uint64) * np.uint64(10**6) + words[:, 1]
    blocks = np.zeros((len(records), 22), "<u4")
    blocks[:, 0], blocks[:, 1], blocks[:, 21] = 6, 88, 88
    blocks[:, 3], blocks[:, 4] = np.divmod(micros, np.uint64(2**32))
    blocks[:, 5:7] = words[:, 2:]
    blocks.view(np.uint8)[:, 28 : 28 + _FRAME] = records[:, 16:]
    with out.open("wb") as file:
        file.write(struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28))
        file.write(struct.pack("<IIH2xII", 1, 20, 1, 0, 20))
        blocks.tofile(file)


def as_ipv6(pcap: Path, out: Path) -> None:
    """Each address becomes one in 2001:db8::/32 with 96 bits that look random."""
    old = _records(pcap)
    new = np.zeros((len(old), _RECORD + 20), np.uint8)
    new[:, :16] = (old[:, :16].copy().view("<u4") + np.array([0, 0, 20, 20], "<u4")).view(np.uint8)
    new[:, 28:30] = 0x86, 0xDD
    new[:, 30], new[:, 31] = 0x60 | old[:, 31] >> 4, old[:, 31] << 4
    new[:, 34:36] = (old[:, 32:34].copy().view(">u2") - 20).astype(">u2").view(np.uint8)
    new[:, 36], new[:, 37] = old[:, 39], old[:, 38]
    for was, now in ((42, 38), (46, 54)):
        words = old[:, was : was + 4].copy().view(">u4") * np.array(
            [0, 1, 0x9E3779B1, 0x85EBCA77], "u4"
        )
        words[:, 0] = 0x20010DB8
        new[:, now : now + 16] = words.astype(">u4").view(np.uint8)
    new[:, 70:] = old[:, 50:]
    with out.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _FRAME + 20, 1))
        new.tofile(file)
