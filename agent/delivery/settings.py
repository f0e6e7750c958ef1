"""The `[spool]` table: where snapshots wait, and how fast a backlog leaves."""

from dataclasses import dataclass
from typing import Literal

from sketchtap_common.errors import UsageError
from sketchtap_common.units import Size

RAM_SIZE = 8 << 20
"""The default cap of a RAM spool, and what a disk spool may hold in RAM while its disk is full."""
_DISK_SIZE = 128 << 20
_SMALLEST = 64 << 10


@dataclass(frozen=True)
class SpoolSettings:
    storage: Literal["disk", "ram"] = "disk"
    max_size: Size | None = None
    drain_rate: Size = 256 << 10
    """Bytes of backlog sent in a second. The newest window does not count."""

    def __post_init__(self) -> None:
        if self.capacity < _SMALLEST:
            raise UsageError("the spool's max_size must be at least 64KiB")
        if self.drain_rate < 1024:
            raise UsageError("the spool's drain_rate must be at least 1KiB (a second)")

    @property
    def capacity(self) -> int:
        if self.max_size is not None:
            return self.max_size
        return RAM_SIZE if self.storage == "ram" else _DISK_SIZE

    @property
    def ram_capacity(self) -> int:
        return self.capacity if self.storage == "ram" else min(self.capacity, RAM_SIZE)
