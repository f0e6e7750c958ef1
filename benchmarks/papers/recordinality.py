"""Tables 2 and 3 of the Recordinality paper: four estimators on streams of distinct items.

Nearly all of a stream's items leave a sketch unchanged. To afford thousands of trials, NumPy picks
out those that can matter and the sketch gets only them; the first trial checks that the whole
stream gives the very same estimates.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh64_digest

from benchmarks.papers.markdown import table
from sketches import KMV, AdaptiveSampling, HyperLogLog, Recordinality

FAMILIES = (Recordinality, AdaptiveSampling, KMV, HyperLogLog)
# n -> k -> the mean and the standard deviation over n, for each family in turn.
PUBLISHED = {
    6000: {
        4: (5569, 1.35, 5826, 0.67, 7715, 0.86, 6148, 0.70),
        8: (6162, 1.06, 5899, 0.42, 6677, 0.43, 5938, 0.40),
        16: (6278, 0.64, 6008, 0.31, 6381, 0.28, 6131, 0.31),
        32: (6172, 0.39, 5930, 0.21, 6172, 0.19, 6058, 0.19),
        64: (6009, 0.23, 5974, 0.15, 6104, 0.13, 5949, 0.13),
        128: (5993, 0.14, 5974, 0.10, 6050, 0.09, 5996, 0.09),
    },
    50_000: {
        4: (43658, 1.19, 59474, 0.94, 81724, 1.30, 44302, 0.42),
        8: (35230, 0.52, 47432, 0.38, 57028, 0.41, 52905, 0.39),
        16: (57723, 0.98, 49889, 0.29, 52990, 0.23, 51522, 0.27),
        32: (48686, 0.45, 49480, 0.23, 50556, 0.18, 48009, 0.16),
        64: (47617, 0.34, 50524, 0.14, 51146, 0.13, 49345, 0.14),
        128: (50097, 0.17, 50452, 0.09, 50947, 0.08, 51531, 0.10),
        256: (51742, 0.11, 50857, 0.06, 50348, 0.06, 49287, 0.06),
        512: (49496, 0.09, 49920, 0.06, 50084, 0.04, 49016, 0.04),
    },
}
_TRIALS = {6000: 10_000, 50_000: 2500}  # the paper ran 10,000 and 25,000

Results = dict[int, NDArray[np.float64]]  # n -> [trial, k, family, (value, low, high)]


def run(quick: bool) -> Results:
    results = {}
    for n, rows in PUBLISHED.items():
        items = [b"%d" % i for i in range(n)]
        seeds = range(5 if quick else _TRIALS[n])
        results[n] = np.array([list(_trial(items, list(rows), seed)) for seed in seeds])
        whole = [[_estimate(family(k), items, n) for family in FAMILIES] for k in rows]
        if not np.array_equal(results[n][0], whole):
            raise AssertionError("leaving items out changed an estimate")
    return results


def _trial(items: list[bytes], sizes: list[int], seed: int) -> Iterator[list[tuple[float, ...]]]:
    digests = b"".join([xxh64_digest(item, seed) for item in items])
    hashes = np.frombuffer(digests, ">u8").astype(np.uint64)
    by_hash = np.argsort(hashes)
    for k in sizes:
        lowest = by_hash[: k + 1]
        matter = (_maybe_records(hashes, k), lowest, lowest, _register_maxima(hashes, k))
        yield [
            _estimate(family(k, seed=seed), [items[i] for i in chosen.tolist()], len(items))
            for family, chosen in zip(FAMILIES, matter, strict=True)
        ]


def _maybe_records(hashes: NDArray[np.uint64], k: int) -> NDArray[np.intp]:
    """A record is below the k-th lowest of any prefix before it."""
    chosen, end = [np.arange(2 * k)], 2 * k
    while end < len(hashes):
        bar = np.partition(hashes[:end], k - 1)[k - 1]
        chosen.append(end + np.flatnonzero(hashes[end : 2 * end] < bar))
        end *= 2
    return np.concatenate(chosen)


def _register_maxima(hashes: NDArray[np.uint64], k: int) -> NDArray[np.intp]:
    """The items with the most trailing zeros in their HyperLogLog register; k is a power of 2."""
    bits, places = hashes >> k.bit_length() - 1, (hashes & k - 1).astype(np.intp)
    ranks, best = bits & -bits, np.zeros(k, dtype=np.uint64)
    np.maximum.at(best, places, ranks)
    return np.flatnonzero(ranks == best[places])


def _estimate(sketch: Any, items: list[bytes], length: int) -> tuple[float, ...]:
    for item in items:
        sketch.update(item)
    if isinstance(sketch, Recordinality):
        sketch.total = length  # or it would find too many records for so short a stream
    return tuple(sketch.estimate()[:3])


def report(results: Results) -> str:
    parts = []
    for n, trials in results.items():
        values = trials[..., 0]
        means, errors = values.mean(axis=0), values.std(axis=0) / n
        rows = [
            [k]
            + [
                f"{means[i, j]:.0f}, {errors[i, j]:.2f} ({paper[2 * j]}, {paper[2 * j + 1]:.2f})"
                for j in range(len(FAMILIES))
            ]
            + [f"{means[i, FAMILIES.index(KMV)] * k / (k - 1):.0f}"]
            for i, (k, paper) in enumerate(PUBLISHED[n].items())
        ]
        covered = ((trials[..., 1] <= n) & (n <= trials[..., 2])).mean(axis=0)
        parts += [
            f"n = {n:,}, {len(trials):,} trials: mean, standard deviation / n (the paper's)",
            table(["k", *(family.__name__ for family in FAMILIES), "Mean of k/m"], rows),
            f"The bounds held n in {covered.min():.1%} to {covered.max():.1%} of trials.",
        ]
    return "\n\n".join(parts)


def plot(results: Results, figure: Any) -> None:
    for axes, (n, trials) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        sizes, paper = list(PUBLISHED[n]), np.array(list(PUBLISHED[n].values()))
        for j, family in enumerate(FAMILIES):
            axes.loglog(sizes, trials[:, :, j, 0].std(axis=0) / n, f"C{j}", label=family.__name__)
            axes.loglog(sizes, paper[:, 2 * j + 1], f"C{j}o", fillstyle="none")
        axes.set(title=f"n = {n:,} (lines: measured; circles: paper)", xlabel="k")
        axes.set_xticks(sizes, map(str, sizes))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("standard deviation / n")
    figure.axes[0].set_yticks(ticks := [0.05, 0.1, 0.2, 0.5, 1, 2], map(str, ticks))
    figure.axes[0].legend()
