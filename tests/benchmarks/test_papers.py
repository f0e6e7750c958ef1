from collections import Counter
from itertools import combinations

import numpy as np

from benchmarks.papers import recordinality
from benchmarks.papers.hydra import Hydra


def test_hydra_counts_every_subpopulation():
    records = [{"a": i % 2, "b": i % 3, "c": i % 7 // 2} for i in range(100)]
    hydra, truth = Hydra(["a", "b", "c"], 10**5), Counter()
    for record in records:
        hydra.update(record)
        truth.update(key for size in (1, 2, 3) for key in combinations(record.items(), size))
    assert {key: hydra.estimate(dict(reversed(key))) for key in truth} == truth


def test_a_short_run_agrees_with_the_recordinality_papers_table_2():
    items, published = [b"%d" % i for i in range(6000)], recordinality.PUBLISHED[6000][64]
    values = np.array([next(recordinality._trial(items, [64], seed)) for seed in range(300)])[
        ..., 0
    ]
    assert np.allclose(values.mean(axis=0), published[::2], rtol=0.05)
    assert np.allclose(values.std(axis=0) / 6000, published[1::2], rtol=0.2)
