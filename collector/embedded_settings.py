"""The `[embedded_broker]` table: the broker that a collector starts when it is given none."""

import ipaddress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from sketchtap_common.errors import UsageError


@dataclass(frozen=True)
class EmbeddedSettings:
    listen: str = "127.0.0.1:1883"
    users_file: Path | None = None
    """One `agent:password` a line."""

    def __post_init__(self) -> None:
        host, _ = self.address
        if not self.users_file and not _is_loopback(host):
            raise UsageError(
                f"the embedded broker may listen on {host} only with credentials: set users_file, "
                "or run Mosquitto and pass --broker (see docs/security.md)"
            )

    @property
    def address(self) -> tuple[str, int]:
        try:
            parts = urlsplit(f"//{self.listen}")
            if parts.hostname and parts.port is not None:
                return parts.hostname, parts.port
        except ValueError:
            pass
        raise UsageError("the embedded broker's listen must be HOST:PORT, such as 127.0.0.1:1883")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
