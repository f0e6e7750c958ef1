"""Keeps a live agent's retained status true. It has no socket; `now` is monotonic seconds."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace

from sketchtap_common.messages import STATUS_INTERVAL, MessageError, Status

_log = logging.getLogger(__name__)

# Each status is a write at every collector, so a draining backlog is not reported step by step.
_SHORTEST_PAUSE = 5.0


class Herald:
    def __init__(self, send: Callable[[bytes], object], version: str, window_ms: int) -> None:
        self._send = send
        self._will = Status(False, os.urandom(8).hex(), 0, 0, version=version, window_ms=window_ms)
        self._connection = self._serial = 0
        self._said: Status | None = None
        self._said_at = 0.0
        self._warned_of_twin = False

    def will(self, connection: int) -> bytes:
        return replace(self._will, connection=connection).encode()

    def connected(self, connection: int) -> None:
        self._connection, self._said = connection, None

    def heard(self, payload: bytes, retained: bool) -> None:
        """Something arrived on the agent's own status topic."""
        try:
            status = Status.decode(payload)
        except MessageError:
            return
        if retained:
            return
        if not status.online:
            # The broker has only now noticed that an earlier connection is dead.
            self._said = None
        elif status.run != self._will.run and not self._warned_of_twin:
            self._warned_of_twin = True
            _log.warning(
                "another running agent has this name, so the two are counted as one: "
                "give each its own --id"
            )

    def report(self, now: float, online: bool, **facts: int | str) -> None:
        """Publish the status if that is due. `facts` are fields of `Status`."""
        status = replace(self._will, online=online, connection=self._connection, **facts)  # type: ignore[arg-type]
        pause = STATUS_INTERVAL if status == self._said else _SHORTEST_PAUSE
        if self._said and online and now - self._said_at < pause:
            return
        self._said, self._said_at = status, now
        self._serial += 1
        clock = max(1, time.time_ns() // 1_000_000)
        self._send(replace(status, serial=self._serial, clock=clock).encode())
