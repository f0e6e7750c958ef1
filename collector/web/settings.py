"""The `[http]` table of the collector's config."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path

from sketchtap_common.errors import UsageError
from sketchtap_common.http_access import DEFAULT_ADDRESS, TOKEN_VARIABLE, read_token

_ADDRESS = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<name>[^:\s/\[\]]+)):(?P<port>[0-9]{1,5})")


def is_loopback(host: str) -> bool:
    """Judge by the text alone: what a name resolves to is up to whoever runs its DNS."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class HttpSettings:
    listen: str = DEFAULT_ADDRESS
    token_file: Path | None = None

    def __post_init__(self) -> None:
        self._address()

    @property
    def host(self) -> str:
        return self._address()[0]

    @property
    def port(self) -> int:
        return self._address()[1]

    def token(self) -> str | None:
        """Read the token. Only a loopback address may go without one."""
        token = read_token(self.token_file)
        if token is None and not is_loopback(self.host):
            raise UsageError(
                f"{self.listen} can be reached from other machines, so it needs a token: "
                f"set http.token_file or {TOKEN_VARIABLE}, or listen on 127.0.0.1"
            )
        return token

    def _address(self) -> tuple[str, int]:
        match = _ADDRESS.fullmatch(self.listen)
        if match is None or int(match["port"]) > 65535:
            raise UsageError(
                f"cannot listen on {self.listen!r}: write HOST:PORT, "
                "such as 127.0.0.1:8470 or [::1]:8470"
            )
        return match["v6"] or match["name"], int(match["port"])
