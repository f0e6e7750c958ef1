"""CVM's failure rate against delta, at the paper's threshold and at fractions of it.

A run fails if it ends in the paper's failure outcome, or is off by more than epsilon.
"""

import math
import random
from dataclasses import dataclass
from typing import Any

from benchmarks.papers.markdown import table
from sketches import CVM

_EPSILON = 0.25
_DELTAS = (0.5, 0.1, 0.01)
_DIVISORS = (1, 16, 32, 64, 128, 256)
_DISTINCT, _LENGTH = 12_000, 16_000  # over twice the threshold, or nothing would be sampled


@dataclass(frozen=True)
class Row:
    delta: float
    threshold: int
    errors: dict[int, list[float]]  # divisor -> each run's relative error; infinite if it failed

    def rate(self, divisor: int) -> float:
        return sum(error > _EPSILON for error in self.errors[divisor]) / len(self.errors[divisor])


def run(quick: bool) -> list[Row]:
    rng = random.Random(0)
    numbers = [*range(_DISTINCT), *rng.choices(range(_DISTINCT), k=_LENGTH - _DISTINCT)]
    stream = [b"%d" % number for number in rng.sample(numbers, _LENGTH)]
    rows = []
    for delta in _DELTAS:
        threshold = CVM.size_for(_EPSILON, delta, _LENGTH) + 1
        errors = {
            divisor: [
                _error(stream, threshold // divisor, rng.getrandbits(64))
                for _ in range(2 if quick else 500)
            ]
            for divisor in _DIVISORS
        }
        rows.append(Row(delta, threshold, errors))
    return rows


def _error(stream: list[bytes], threshold: int, seed: int) -> float:
    sketch = CVM(threshold - 1, coin="random", seed=seed, retry=False)
    for item in stream:
        sketch.update(item)
    return math.inf if sketch.failed else abs(sketch.estimate().value / _DISTINCT - 1)


def report(rows: list[Row]) -> str:
    head = ["delta", "Threshold", "Worst error", "Failure rate"]
    body = [
        [row.delta, row.threshold, f"{max(row.errors[1]):.1%}"]
        + [f"{row.rate(divisor):.3f}" for divisor in _DIVISORS]
        for row in rows
    ]
    runs = [error for row in rows for errors in row.errors.values() for error in errors]
    return (
        f"epsilon {_EPSILON}, {_LENGTH:,} items of which {_DISTINCT:,} distinct, "
        f"{len(rows[0].errors[1])} runs a cell\n\n"
        + table(head + [f"at 1/{divisor}" for divisor in _DIVISORS[1:]], body)
        + f"\n\n{runs.count(math.inf)} of {len(runs):,} runs ended in the failure outcome."
    )


def plot(rows: list[Row], figure: Any) -> None:
    axes = figure.subplots()
    for i, row in enumerate(rows):
        thresholds = [row.threshold // divisor for divisor in _DIVISORS]
        rates = [row.rate(divisor) for divisor in _DIVISORS]
        axes.semilogx(thresholds, rates, f"C{i}o-", label=f"measured, delta = {row.delta}")
        axes.semilogx(row.threshold, row.delta, f"C{i}*", markersize=12)
    axes.set(xlabel="threshold", ylabel=f"share of runs off by over {_EPSILON:.0%}")
    axes.set_title("CVM (stars: the paper's threshold, and the failure rate it allows)")
    axes.legend(loc="upper center")
