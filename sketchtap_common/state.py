"""Where a service keeps its data when no setting says."""

import os
from pathlib import Path


def default_state_dir(service: str) -> Path:
    """The folder that systemd made, or for root the one it would make, or the user's own."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.partition(":")[0])
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        return Path("/var/lib", f"sketchtap-{service}")
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home, f"sketchtap-{service}")
