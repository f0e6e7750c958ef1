"""Is the live agent's memory flat? 100M packets over 1,000 windows, in about 8 minutes.

    sudo python -m benchmarks.soak [--quick]

Calm traffic, a flood and IPv6 address churn take turns on a veth pair. The agent is the real one,
at default settings but for the window, and delivers to a real collector. Exits 1 if its resident
memory passes the limit or, after the first tenth of the run, does not stay level.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.wire import SKETCHTAP, WATCHED, Wire, memory_mib, totals

_LIMIT_MIB, _FLAT = 96, 0.02
_WINDOW = 0.45
_PACKETS_PER_WINDOW = 100_000
_PARTS = 10


def soak(wire: Wire, windows: int, scratch: Path) -> tuple[list[float], float]:
    """Resident memory over time, and its peak."""
    collector = (*SKETCHTAP, "collector", "--db", scratch / "soak.db")
    agent = (*SKETCHTAP, "agent", "-i", WATCHED, "--window", f"{_WINDOW}s", "--state-dir", scratch)
    outlets = ("--out", scratch / "out", "--broker", "mqtt://127.0.0.1:1883")
    samples = []
    with (
        wire.running(collector, scratch / "collector.log", "dashboard"),
        wire.running((*agent, *outlets), scratch / "agent.log", "capturing") as process,
        wire.sender(
            "calm,flood,churn", windows * _PACKETS_PER_WINDOW, _PACKETS_PER_WINDOW / _WINDOW
        ) as sender,
    ):
        while sender.poll() is None:
            if process.poll() is not None:
                sender.kill()
                sys.exit(f"error: the agent ended:\n{(scratch / 'agent.log').read_text()}")
            samples.append(memory_mib(process.pid, "VmRSS"))
            time.sleep(0.02)
        return samples, memory_mib(process.pid, "VmHWM")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    windows = 100 if parser.parse_args().quick else 1000
    with Wire().laid() as wire, tempfile.TemporaryDirectory() as scratch:
        samples, peak = soak(wire, windows, Path(scratch))
        sums = totals(Path(scratch, "out"))
    size = len(samples) // _PARTS
    parts = [samples[n * size : (n + 1) * size] for n in range(_PARTS)]
    # The level between two closings; how much of the time goes into closing depends on the load.
    levels = [statistics.quantiles(part, n=10)[0] for part in parts]
    print("| Tenth of the run | Between closings, MiB | Highest, MiB |\n|---|---|---|")
    for number, (level, part) in enumerate(zip(levels, parts, strict=True), 1):
        print(f"| {number} | {level:.1f} | {max(part):.1f} |")
    spread = max(levels[1:]) / min(levels[1:]) - 1
    sent = windows * _PACKETS_PER_WINDOW
    print(
        f"\nOf {sent:,} packets, {sums['packets']:,} were counted in {sums['windows']:,} windows "
        f"and {sums['dropped']:,} were reported dropped. After the first tenth the level varied "
        f"by {spread:.1%} (target {_FLAT:.0%}). The peak was {peak:.1f} MiB (target {_LIMIT_MIB})."
    )
    if spread > _FLAT or peak > _LIMIT_MIB or sums["packets"] + sums["dropped"] != sent:
        sys.exit(1)


if __name__ == "__main__":
    main()
