"""Three ways to spend the same number of bytes on one window of IPv4 traffic."""

import math
from pathlib import Path

import numpy as np

from agent.meter import SketchSettings
from agent.privacy import PrivacySettings
from agent.replay import replay
from benchmarks.workload import Score, Workload, matching
from collector.columns import record_tables
from sketches._snapshot import MAX_SIZE, Snapshot, encode
from sketchtap.traffic import FIELDS, Columns, write_pcap

_DEPTH, _WIDTH, _DELTA = 3, 8, 0.1  # the paper's grid for an epsilon and a delta of 0.1


def _snapshot(capture: Path, budget: int, whole: bool = False) -> Snapshot:
    (snapshot,) = replay(
        str(capture),
        agent="bench",
        window_ms=60_000,
        sketch=SketchSettings(budget),
        privacy=PrivacySettings(),
        whole=whole,
    )
    return snapshot


def _score(snapshot: Snapshot, workload: Workload, scale: float = 1) -> Score:
    (table,) = record_tables(snapshot.summary)
    return workload.score({field: table.field(field) for field in FIELDS}, table.weight * scale)


def ours(capture: Path, workload: Workload, budget: int) -> Score:
    return _score(_snapshot(capture, budget), workload)


def uniform_sample(columns: Columns, workload: Workload, budget: int, scratch: Path) -> Score:
    """Random packets, as sFlow takes them, but folded and compressed by our own encoder.

    Unlike a snapshot it spends nothing on distinct counts or cells.
    """
    total = len(columns["src"])
    order, count = np.random.default_rng(budget).permutation(total), min(budget // 3, total)
    for _ in range(12):
        write_pcap(scratch, {field: columns[field][order[:count]] for field in FIELDS})
        snapshot = _snapshot(scratch, MAX_SIZE if count > 150_000 else budget, whole=True)
        share = len(encode(snapshot)) / budget if snapshot.summary.exact else 1.2
        if 0.97 < share < 1.03 or (share < 1 and count == total):
            return _score(snapshot, workload, total / count)
        count = min(int(count / share**1.3), total)
    raise RuntimeError(f"no sample of {budget} bytes was found")


def papers_s1(columns: Columns, workload: Workload, budget: int) -> Score:
    """Equation 4 of the paper, in NumPy. It has no bytes and no groups.

    A cell's sorted fingerprints are charged at their entropy, as if perfectly compressed.
    """
    bits = 8 * budget / (_DEPTH * _WIDTH * len(FIELDS)) - 32
    size = max(b for b in range(1, budget) if b * (math.log2(4 * b**1.5 / _DELTA) + 1.44) <= bits)
    rng = np.random.default_rng(1)
    by_rank = rng.permutation(len(columns["src"]))
    hashes = {f"{field} {row}": field for field in FIELDS for row in range(_DEPTH)}
    factors = {name: 2 * rng.integers(2**63, dtype=np.uint64) + 1 for name in hashes}
    cells = {
        name: (columns[field][by_rank].astype(np.uint64) * factors[name] >> 61).astype(np.uint8)
        for name, field in hashes.items()
    }
    counters, last_kept = {}, {}
    for name, values in cells.items():
        for cell in range(_WIDTH):
            members = np.flatnonzero(values == cell)
            counters[name, cell] = len(members)
            last_kept[name, cell] = members[size - 1] if len(members) > size else len(values)
    errors = []
    for pins, (truth, _) in workload.counts.items():
        rows = [(f"{field} {row}", value) for field, value in pins for row in range(_DEPTH)]
        asked = tuple((name, value * int(factors[name]) % 2**64 >> 61) for name, value in rows)
        end = min(last_kept[cell] for cell in asked) + 1
        common = len(matching({name: cells[name][:end] for name, _ in asked}, asked))
        errors.append(abs(common * max(max(counters[c] for c in asked) / size, 1) / truth - 1))
    return Score(float(np.median(errors)), math.nan, math.nan)
