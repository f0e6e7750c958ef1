"""The listening end of systemd's notify protocol."""

import socket


class NotifySocket:
    def __init__(self, path):
        self.address = str(path)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(self.address.replace("@", "\0", 1))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def receive(self, timeout=60):
        """The next message, or None if none comes in time."""
        self._socket.settimeout(timeout)
        try:
            return self._socket.recv(4096).decode()
        except (TimeoutError, BlockingIOError):
            return None

    def wait_for(self, wanted):
        """The messages that came before `wanted`."""
        earlier = []
        while (message := self.receive()) != wanted:
            assert message is not None and len(earlier) < 1000, f"no {wanted} after {earlier}"
            earlier.append(message)
        return earlier

    def drain(self):
        return list(iter(lambda: self.receive(0), None))
