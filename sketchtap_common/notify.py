"""Tells systemd that the service is ready, alive or stopping. Does nothing outside systemd."""

import logging
import os
import socket
import time

from sketchtap_common.text import printable

_log = logging.getLogger(__name__)


class Notifier:
    """The sd_notify protocol. Never raises: the service matters more than the report."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._ping_every = _watchdog_seconds() / 4  # so that a late ping or two is not fatal
        self._next_ping = 0.0
        self._status = ""
        self._warned = False

    def ready(self) -> None:
        self._send("READY=1")

    def watchdog(self) -> None:
        """Call whenever real progress was seen, however often: pings are spaced out here."""
        now = time.monotonic()
        if self._ping_every and now >= self._next_ping and self._send("WATCHDOG=1"):
            self._next_ping = now + self._ping_every

    def status(self, line: str) -> None:
        """Set the line that `systemctl status` shows."""
        if line != self._status and self._send(f"STATUS={printable(line)}"):
            self._status = line

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, message: str) -> bool:
        if not self._address:
            return False
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(0.2)  # systemd's queue can be full for a moment at boot
                channel.sendto(message.encode(), self._address)
        except OSError as error:
            if not self._warned:
                _log.warning("cannot notify systemd: %s", error.strerror or error)
            self._warned = True
            return False
        return True


def _watchdog_seconds() -> float:
    """0 if there is no watchdog, or if it is meant for the process that started this one."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0
