"""Opens what `--from` names: databases, snapshot files, folders of them, and captures.

A file is told by its first bytes, never by its name.
"""

import math
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import NamedTemporaryFile

from agent.replay import is_capture
from collector.source import Origin, Piece, Reading, Scope, Source
from collector.store.spans import unite
from collector.store.store import is_database, is_database_url, open_store
from sketches._snapshot import is_snapshot
from sketchtap.file_source import FileSource
from sketchtap_common.errors import Failure, UsageError

_WINDOW = 60_000
_MAGIC_SIZE = 64


@contextmanager
def open_sources(names: Sequence[str], scope: Scope) -> Iterator[Source]:
    """All of them as one source. A capture is cut into windows that suit `scope`."""
    with ExitStack() as stack:
        files = FileSource()
        databases: dict[str | Path, Source] = {}
        captures: list[tuple[Path, str]] = []
        for name in names:
            location: str | Path = name
            if not is_database_url(name):
                path = _regular(name, stack)
                magic = None if path.is_dir() else _magic(path)
                if magic is None:
                    files.add_folder(path)
                    continue
                if is_snapshot(magic):
                    files.add_file(path)
                    continue
                if is_capture(magic):
                    captures.append((path, "stdin" if name == "-" else name))
                    continue
                if not is_database(magic):
                    what = "is no capture, snapshot or database" if magic else "is empty"
                    raise Failure(f"{name} {what}: give --from one of those, a folder or a URL")
                location = path.resolve()
            if location not in databases:
                databases[location] = stack.enter_context(open_store(location, read_only=True))
        for path, name in captures:
            files.add_capture(path, name, _window_for(scope))
        files.settle()
        sources = [*databases.values(), *([files] if len(names) > len(databases) else [])]
        yield sources[0] if len(sources) == 1 else _Several(sources)


class _Several:
    """Sources that cannot see each other's sequence numbers, so only their times are compared."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources

    def read(self, scope: Scope) -> Reading:
        readings = [source.read(scope) for source in self._sources]
        spans: defaultdict[Origin, list[tuple[int, int]]] = defaultdict(list)
        for reading in readings:
            for origin, own in reading.coverage.items():
                spans[origin] += own
        warnings = [warning for reading in readings for warning in reading.warnings]
        doubled = sorted(
            origin.agent
            for origin, own in spans.items()
            if any(after[0] < before[1] for before, after in pairwise(sorted(own)))
        )
        if doubled:
            more = f" and {len(doubled) - 1:,} more" if len(doubled) > 1 else ""
            warnings.append(
                f"{doubled[0]}{more}: several sources have data for the same time, so packets "
                "may be counted twice; ask each source alone"
            )
        coverage = {origin: unite(own) for origin, own in spans.items()}
        return Reading(_chain(readings), coverage, warnings)


def _chain(readings: Sequence[Reading]) -> Iterator[Piece]:
    for reading in readings:
        yield from reading.pieces


def _regular(name: str, stack: ExitStack) -> Path:
    """A pipe can be read only once, so it is copied to a file first."""
    path = Path(name)
    if name != "-":
        if name and (path.is_file() or path.is_dir()):
            return path
        if not name or not path.exists():
            is_address = name.rpartition(":")[2].isdigit()
            hint = f"write http://{name} for a collector" if is_address else "check the path"
            raise Failure(f"{name}: no such file or folder; {hint}")
        if not path.is_fifo():
            raise UsageError(f"{name} is a device or a socket: give --from a file or a pipe")
    copy = stack.enter_context(NamedTemporaryFile(prefix="sketchtap-"))  # noqa: SIM115
    with ExitStack() as reading:
        pipe = sys.stdin.buffer if name == "-" else reading.enter_context(path.open("rb"))
        shutil.copyfileobj(pipe, copy)
    copy.flush()
    return Path(copy.name)


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAGIC_SIZE)


def _window_for(scope: Scope) -> int:
    """Windows that end at every step, and at the ends of the range if those are whole seconds."""
    ends = [end for end in (scope.since, scope.until) if end and end % 1000 == 0]
    return math.gcd(_WINDOW, scope.step or 0, *ends)
