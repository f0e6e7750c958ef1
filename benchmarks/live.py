"""Live capture at the highest rate one core can send, beside softflowd and scapy's `sniff`.

    sudo python -m benchmarks.live [--quick]

CPU time is the watching process's. The kernel copies each frame into a capture buffer on the
sender's core, for every tool alike, which is why the rate that it reaches differs a little.
softflowd leaves its last, partly filled buffer unread: up to a few thousand packets, not drops.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.wire import SKETCHTAP, WATCHED, Wire, cpu_seconds, memory_mib, totals

_SNIFF = f"""
import itertools, signal
from scapy.all import sniff
signal.signal(signal.SIGTERM, signal.default_int_handler)
seen = itertools.count()
sniff(iface={WATCHED!r}, store=False, prn=lambda _: next(seen) and None,
      started_callback=lambda: print("sniffing", flush=True))
print("\\nPackets processed:", next(seen))
"""


class Tool(NamedTuple):
    label: str
    command: tuple[object, ...]
    ready: str
    report: tuple[object, ...] = ()
    """What to run for its count, if it does not give one when it ends."""


def tools(out: Path) -> Iterator[Tool]:
    agent = (*SKETCHTAP, "agent", "-i", WATCHED, "--out", out)
    yield Tool("sketchtap", agent, "capturing")
    yield Tool("sketchtap, 2 s windows", (*agent, "--window", "2s"), "capturing")
    yield Tool("sketchtap --capture scapy", (*agent, "--capture", "scapy"), "capturing")
    if softflowd := shutil.which("softflowd"):
        command = (softflowd, "-d", "-i", WATCHED, "-c", out / "control")
        report = (shutil.which("softflowctl"), "-c", out / "control", "statistics")
        yield Tool("softflowd", command, "starting", report)
    else:
        print("softflowd is not installed, and is left out", file=sys.stderr)
    yield Tool("scapy's sniff", (sys.executable, "-c", _SNIFF), "sniffing")


def under_load(wire: Wire, tool: Tool, kind: str, packets: int, out: Path) -> str:
    out.mkdir()
    with wire.running(tool.command, out / "log", tool.ready) as process:
        before = cpu_seconds(process.pid)
        seconds = float(wire.sender(kind, packets).communicate()[0])
        time.sleep(1)  # for what is still buffered
        cpu, peak = cpu_seconds(process.pid) - before, memory_mib(process.pid, "VmHWM")
        report = subprocess.check_output(list(map(str, tool.report))) if tool.report else b""
    told = re.search(rb"Packets processed: (\d+)", report + (out / "log").read_bytes())
    counted = int(told[1]) if told else totals(out)["packets"]
    shutil.rmtree(out)
    return (
        f"| {kind} | {tool.label} | {packets / seconds / 1e6:.2f}M | {packets - counted:,} "
        f"({1 - counted / packets:.1%}) | {cpu / counted * 1e6:.2f} s | {peak:.0f} MiB |"
    )


def idle_share(wire: Wire, seconds: float, scratch: Path) -> float:
    """At default settings, with a collector to send to."""
    collector = (*SKETCHTAP, "collector", "--db", scratch / "idle.db")
    agent = (*SKETCHTAP, "agent", "-i", WATCHED, "--state-dir", scratch)
    with (
        wire.running(collector, scratch / "collector.log", "dashboard"),
        wire.running(agent, scratch / "agent.log", "capturing") as process,
    ):
        time.sleep(1)
        before = cpu_seconds(process.pid)
        time.sleep(seconds)
        return (cpu_seconds(process.pid) - before) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    packets, idle_seconds = (500_000, 5) if parser.parse_args().quick else (5_000_000, 60)
    with Wire().laid() as wire, tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        print(f"{packets:,} frames of 54 bytes on veth.\n")
        print("| Traffic | Tool | Sent a second | Not counted | CPU a million counted | Peak RSS |")
        print("|---|---|---|---|---|---|")
        for kind in "calm", "flood":
            for tool in tools(out):
                print(under_load(wire, tool, kind, packets, out), flush=True)
        share = idle_share(wire, idle_seconds, Path(scratch))
        print(f"\nIdle for {idle_seconds} s, the agent used {share:.2%} of one core.")


if __name__ == "__main__":
    main()
