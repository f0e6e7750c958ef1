"""`sketchtap agent`: joins a source of snapshots, live or replayed, to a folder or a broker.

A replay into a folder is mostly start-up, so capture and MQTT are imported only when used.
"""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from agent.out_folder import OutFolder
from agent.settings import AgentSettings
from sketches._snapshot import Snapshot
from sketchtap_common import config
from sketchtap_common.errors import UsageError
from sketchtap_common.text import printable
from sketchtap_common.units import parse_duration

_log = logging.getLogger(__name__)
_FILE = click.Path(path_type=Path, readable=False)


@click.command(options_metavar="[OPTIONS] (-i IFACE... | -r CAPTURE...)")
@click.option(
    "-i", "interfaces", metavar="IFACE...", multiple=True, help="Watch interfaces, or 'any'."
)
@click.option(
    "-r",
    "captures",
    metavar="CAPTURE...",
    type=click.Path(readable=False, allow_dash=True),
    multiple=True,
    help="Replay pcap or pcapng files, gzipped or not; '-' is standard input.",
)
@click.option("--config", "config_file", metavar="FILE", type=_FILE, help="TOML; flags win.")
@click.option("--id", "name", metavar="NAME", help="This agent's name. [default: the host name]")
@click.option("--broker", metavar="URL", help="[default: mqtt://127.0.0.1:1883]")
@click.option("--window", metavar="DURATION", help="The time one snapshot covers. [default: 60s]")
@click.option("--filter", "bpf", metavar="BPF", help="Count only what this tcpdump filter matches.")
@click.option("--state-dir", metavar="DIR", type=_FILE, help="Where undelivered snapshots wait.")
@click.option(
    "--out", metavar="DIR", type=_FILE, help="Write snapshot files; send them only with --broker."
)
@click.option(
    "--capture",
    "method",
    type=click.Choice(["auto", "scapy"]),
    help="'scapy' reads frame by frame, where the much faster ring does not work.",
)
@click.option(
    "--timeout",
    metavar="DURATION",
    help="End a replay when the collector has stored nothing for this long. [default: never]",
)
@click.argument("more", metavar="", type=click.Path(readable=False, allow_dash=True), nargs=-1)
def command(
    interfaces: tuple[str, ...],
    captures: tuple[str, ...],
    config_file: Path | None,
    name: str | None,
    broker: str | None,
    window: str | None,
    bpf: str | None,
    state_dir: Path | None,
    out: Path | None,
    method: str | None,
    timeout: str | None,
    more: tuple[str, ...],
) -> None:
    """Summarise live interfaces or capture files into snapshots."""
    if interfaces and captures:
        raise UsageError("-i and -r do not go together: run one agent for each")
    if more and not (interfaces or captures):
        raise UsageError(f"put -r before {more[0]!r} if it is a capture file, or -i if not")
    if timeout is not None and not captures:
        raise UsageError("--timeout is for -r: a live agent spools and never gives up")
    flags = {
        "id": name,
        "window": window,
        "state_dir": state_dir,
        "broker.url": broker,
        "capture.interfaces": interfaces and interfaces + more,
        "capture.filter": bpf,
        "capture.method": method,
    }
    settings = config.load(AgentSettings, config_file, flags)
    folder = None if out is None else OutFolder(out)
    publish = out is None or broker is not None
    if captures:
        patience = None if timeout is None else parse_duration(timeout)
        _replay(settings, captures + more, folder, publish, patience)
    elif settings.capture.interfaces:
        from agent.daemon import run

        run(settings, folder, publish)
    else:
        raise UsageError("nothing to read: give -i IFACE, -r CAPTURE or capture.interfaces")


def _replay(
    settings: AgentSettings,
    paths: tuple[str, ...],
    folder: OutFolder | None,
    publish: bool,
    patience: float | None,
) -> None:
    from agent.replay import replay

    if paths.count("-") > 1:
        raise UsageError("standard input can be read only once: give '-' once")

    def snapshots() -> Iterator[Snapshot]:
        for path in paths:
            packets = windows = 0
            for snapshot in replay(
                path,
                agent=settings.id,
                window_ms=settings.window_ms,
                sketch=settings.sketch,
                privacy=settings.privacy,
                bpf=settings.capture.filter or None,
                progress=sys.stderr.isatty(),
            ):
                if folder:
                    folder.write(snapshot)
                packets, windows = packets + snapshot.summary.packets, windows + 1
                yield snapshot
            plural = "" if windows == 1 else "s"
            _log.info("%s: %d IP packets in %d window%s", printable(path), packets, windows, plural)

    if folder:
        folder.create()
    if publish:
        from agent.delivery.service import deliver_all

        deliver_all(settings.id, settings.broker.endpoint(settings.id), snapshots(), patience)
    else:
        for _ in snapshots():
            pass
