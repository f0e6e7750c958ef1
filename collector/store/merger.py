"""Merges snapshots, the large lots in a child process.

A merge is seconds of Python. On a thread it would make ingest and queries wait for the interpreter
lock after each of their many short calls. The child gets payloads on its standard input, touches
nothing else, and ends when that closes, so it cannot outlive a killed collector.
"""

import logging
import os
import struct
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

from collector import columns
from sketches._snapshot import Snapshot, decode, encode

_log = logging.getLogger(__name__)

# Less input than this is merged sooner than a process starts.
_WORTH_A_PROCESS = 1 << 20
# A small fleet merges now and then, and should not pay for the child's memory in between.
_IDLE_SECONDS = 120
_NUMBER = struct.Struct("<Q")


class Merger:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._used = 0.0
        self._warned = False

    def merge(self, snapshots: Sequence[Snapshot], budget: int) -> bytes:
        """The encoded merge."""
        payloads = [encode(snapshot) for snapshot in snapshots]
        if len(payloads) == 1:
            return payloads[0]
        if self._child or sum(map(len, payloads)) > _WORTH_A_PROCESS:
            try:
                return self._ask_child(payloads, budget)
            except (OSError, EOFError) as error:
                self.close()
                if not self._warned:
                    _log.warning("the merging process failed (%s); merging without it", error)
                self._warned = True
        return encode(columns.combine(snapshots, budget))

    def rest(self) -> None:
        """Call it when there is nothing to merge."""
        if time.monotonic() - self._used > _IDLE_SECONDS:
            self.close()

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            with suppress(OSError), child:
                pass  # Leaving the block closes the pipes and reaps the process.

    def _ask_child(self, payloads: list[bytes], budget: int) -> bytes:
        child = self._child = self._child or subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # Its faults show when the merge is repeated here.
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the collector.
        )
        assert child.stdin and child.stdout
        child.stdin.write(_NUMBER.pack(budget) + _NUMBER.pack(len(payloads)))
        _send(child.stdin, payloads)
        merged = _receive(child.stdout)
        self._used = time.monotonic()
        return merged


def _send(pipe: IO[bytes], payloads: Sequence[bytes]) -> None:
    for payload in payloads:
        pipe.write(_NUMBER.pack(len(payload)) + payload)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    return _exactly(pipe, _number(pipe))


def _number(pipe: IO[bytes]) -> int:
    return int(_NUMBER.unpack(_exactly(pipe, _NUMBER.size))[0])


def _exactly(pipe: IO[bytes], size: int) -> bytes:
    data = pipe.read(size)
    if len(data) < size:
        raise EOFError("it ended early")
    return data


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    with suppress(EOFError):
        while True:
            budget, count = _number(requests), _number(requests)
            snapshots = (decode(_receive(requests), trusted=True) for _ in range(count))
            _send(replies, [encode(columns.combine(snapshots, budget))])


if __name__ == "__main__":
    _serve(sys.stdin.buffer, sys.stdout.buffer)
