"""One small, filled sketch of every family, and the check that an estimator keeps its promises."""

import math
import statistics

import sketches


def record(i):
    return {"colour": f"c{i % 3}", "n": i * 7 % 16}


def feed(sketch, numbers):
    """Gives the sketch whatever its family takes, made from each number."""
    for i in numbers:
        if isinstance(sketch, sketches.DelphicUnion):
            sketch.update(sketches.Box(range(i - 9, 2 * i + 1), range(i % 5 << 70, 6 << 70)))
        elif hasattr(sketch, "attributes"):
            sketch.update(record(i), rid=i)
        else:
            sketch.update(f"item {i % 170}")
    return sketch


def ask(sketch):
    if hasattr(sketch, "attributes"):
        return sketch.estimate({"colour": "c1", "n": range(2, 11)})
    if isinstance(sketch, sketches.CountMin):
        return sketch.estimate("item 3")
    return sketch.estimate()


def _grid(family, *size):
    return lambda seed: family(["colour", "n"], 3, 2, *size, ranges={"n": 4}, seed=seed)


MERGEABLE = {
    "cvm-hash": lambda seed: sketches.CVM(32, seed=seed, shrink=3),
    "adaptive": lambda seed: sketches.AdaptiveSampling(32, seed=seed),
    "kmv": lambda seed: sketches.KMV(32, seed=seed),
    "hyperloglog": lambda seed: sketches.HyperLogLog(32, seed=seed),
    "count-min": lambda seed: sketches.CountMin(16, 3, seed=seed),
    "omnisketch": _grid(sketches.OmniSketch, 24),
    "omnisketch-s0": _grid(sketches.OmniSketchS0),
    "omnisketch-turnstile": _grid(sketches.TurnstileOmniSketch, 2),
}
UNMERGEABLE = {
    "cvm-random": lambda seed: sketches.CVM(32, coin="random", seed=seed),
    "recordinality": lambda seed: sketches.Recordinality(32, seed=seed),
    "hash-free": lambda seed: sketches.Recordinality(32, seed=seed, hashed=False),
    "averaged": lambda seed: sketches.AveragedRecordinality(8, 4, seed=seed),
    "hybrid": lambda seed: sketches.Hybrid(32, seed=seed),
    "growing-sample": lambda seed: sketches.GrowingSample(8, seed=seed),
    "discardinality": lambda seed: sketches.Discardinality(32, seed=seed),
    "delphic-union": lambda seed: sketches.DelphicUnion(32, seed=seed),
}
FAMILIES = MERGEABLE | UNMERGEABLE


def assert_sound(estimates, truth, *, bias=0.0):
    """The mean is within 4 standard errors (and `bias`) of the truth, and the bounds cover it as
    often as 95% bounds would, less 3 standard errors. Returns the relative standard deviation."""
    ratios = [estimate.value / truth for estimate in estimates]
    spread, trials = statistics.pstdev(ratios), len(estimates)
    assert abs(statistics.fmean(ratios) - 1) <= bias + 4 * spread / math.sqrt(trials)
    assert all(estimate.low <= estimate.value <= estimate.high for estimate in estimates)
    covered = statistics.fmean(estimate.low <= truth <= estimate.high for estimate in estimates)
    assert covered >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / trials)
    return spread
