"""Drives a parser through a capture file, and says where each window ends."""

import logging
import os
import sys
from array import array
from collections.abc import Iterator
from contextlib import ExitStack
from io import FileIO
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import click
from xxhash import xxh3_128

from agent.byte_stream import ByteStream
from agent.capture_file import CaptureFile, Link
from agent.links import LINKS
from agent.parser import Interface, Parser, Stop
from sketchtap_common.errors import Failure
from sketchtap_common.text import printable

if TYPE_CHECKING:
    from agent.bpf import Program

_LATE_MS = 1000  # queues reorder packets a little; a longer step back starts a window of its own
_LAST_TICK = 2**64 - 1
_HEAD = 4096

_log = logging.getLogger(__name__)


class WindowEnd(NamedTuple):
    start: int
    first: int
    last: int
    """With `first`, the window's frames, counted from 0."""
    fault: str | None = None
    """Why the file ends early here."""


class CaptureReader:
    """`stack` takes what has to be closed. A path of "-" is standard input."""

    def __init__(
        self, path: str, stack: ExitStack, bpf: str | None = None, progress: bool = False
    ) -> None:
        self.name = "standard input" if path == "-" else printable(path)
        try:
            file = stack.enter_context(FileIO(0 if path == "-" else path, closefd=path != "-"))
        except OSError as error:
            raise Failure(f"cannot read {self.name}: {error.strerror}") from None
        self._stream = ByteStream(file)
        self._stream.need(_HEAD)
        self.head = bytes(self._stream.data[:_HEAD])
        self._file = CaptureFile(self._stream, self.name)
        self._identity = xxh3_128(self.head[: self._stream.offset])
        self._bpf, self._run_bpf = bpf, 0
        self._programs: dict[tuple[int, bool], Program] = {}
        self._unknown_links: set[int] = set()
        self._window: tuple[int, int] | None = None
        self._frames = 0
        self._bar = None
        if progress:
            size = os.fstat(file.fileno()).st_size
            bar = click.progressbar(
                None if size else iter(int, 1), size or None, self.name, file=sys.stderr
            )
            self._bar = stack.enter_context(bar)

    @property
    def stream_id(self) -> str:
        return self._identity.hexdigest()

    def read(self, parser: Parser, window_ms: int | None) -> Iterator[int | WindowEnd]:
        """Yield how many keys the parser has just written, or that a window is complete."""
        stream, first, fault = self._stream, 0, None
        interfaces = self._interfaces(window_ms)
        while not fault:
            stop, size, frames, keys, number, ticks = parser.file(
                stream.data, self._file.layout, interfaces, self._run_bpf
            )
            self._frames += frames
            self._consume(size)
            yield keys
            if stop == Stop.NEED_DATA and not stream.need(len(stream.data) + 1):
                fault = stream.fault or ("it is cut off" if stream.data else None)
                break
            if stop == Stop.OTHER_WINDOW and window_ms:
                if self._window is None:  # frames without a time stay, and join the first window
                    self._identity.update(stream.data[: self._file.record_size()])
                else:
                    yield WindowEnd(self._window[0], first, self._frames - 1)
                    first = self._frames
                start = self._file.links[number].milliseconds(ticks) // window_ms * window_ms
                self._window = start, start + window_ms
                interfaces = self._interfaces(window_ms)
            elif stop == Stop.OTHER_BLOCK and (block := self._file.read_block()):
                self._consume(block)
                interfaces = self._interfaces(window_ms)
            elif stop in (Stop.OTHER_BLOCK, Stop.DAMAGED):
                fault = "it is damaged"
        if fault:
            fault = f"{fault} after {self._frames} frames, at byte {stream.offset}"
        if self._frames:
            yield WindowEnd(self._window[0] if self._window else 0, first, self._frames - 1, fault)
        else:
            _log.warning("%s holds no packets%s", self.name, f": {fault}" if fault else "")

    def explain(self, end: WindowEnd, counters: dict[str, int]) -> list[str]:
        """Log and return what went wrong in a window. Unknown links join "undecoded"."""
        notes = [f"a capture was not read to its end: {end.fault}"] if end.fault else []
        if unknown := counters.pop("unknown_link", 0):
            counters["undecoded"] = counters.get("undecoded", 0) + unknown
            types = ", ".join(map(str, sorted(self._unknown_links)[:8]))
            complaint = f"link type {types} is not supported: capture on Ethernet or with `-i any`"
            if unknown == self._frames and not any(k.link_type in LINKS for k in self._file.links):
                raise Failure(f"{self.name}: {complaint}")
            notes.append(complaint)
        for note in notes:
            _log.warning("%s: %s", self.name, note)
        return notes

    def _consume(self, size: int) -> None:
        if self._window is None:
            self._identity.update(self._stream.data[:size])
        self._stream.consume(size)
        if self._bar:
            self._bar.update(self._stream.bytes_read - self._bar.pos)

    def _interfaces(self, window_ms: int | None) -> "array[int]":
        links = self._file.links
        self._unknown_links.update(link.link_type for link in links if link.link_type not in LINKS)
        return array("Q", chain.from_iterable(self._interface(link, window_ms) for link in links))

    def _interface(self, link: Link, window_ms: int | None) -> Interface:
        early, start, end = (0, 0, _LAST_TICK) if window_ms is None else (1, 1, 0)
        if self._window and window_ms:
            times = self._window[0] - min(_LATE_MS, window_ms), *self._window
            early, start, after = map(link.first_tick, times)
            if after <= 0 or early > _LAST_TICK:  # this link's clock cannot show the window
                early, start, after = 1, 1, 1
            early, start, end = (min(max(t, 0), _LAST_TICK) for t in (early, start, after - 1))
        return Interface(link.link_type, link.snap_length, early, start, end, self._program(link))

    def _program(self, link: Link) -> int:
        if not self._bpf or link.link_type not in LINKS:
            return 0
        from agent import bpf  # brings in scapy

        kind = link.link_type, self._file.layout.big_endian
        if kind not in self._programs:
            self._programs[kind] = bpf.Program(self._bpf, *kind)
            self._run_bpf = bpf.interpreter_address()
        return self._programs[kind].address
