"""95% bounds for a weighted sample's sum: the gamma interval of Fay and Feuer (1997).

Unlike a normal interval it holds for a handful of records, and it has an upper end when none
matched, because that end allows for one more record of the largest weight there could be.
"""

import math

_TAIL = 0.025
_Z = 1.959963984540054
_LARGE_SHAPE = 30  # from here the cube-root approximation is within 0.02%


def gamma_bounds(estimate: float, variance: float, step: float) -> tuple[float, float]:
    """`step` is the most that one record which was sampled away would have added."""
    low = _quantile(estimate, variance, upper=False)
    high = _quantile(estimate + step, variance + step * step, upper=True)
    return min(low, estimate), max(high, estimate)


def _quantile(mean: float, variance: float, upper: bool) -> float:
    if mean <= 0 or variance <= 0:
        return mean
    shape = max(mean * mean / variance, 1.0)  # no weight's variance exceeds its square
    z = _Z if upper else -_Z
    x = shape * (1 - 1 / (9 * shape) + z / (3 * math.sqrt(shape))) ** 3  # Wilson and Hilferty
    if shape < _LARGE_SHAPE:
        for _ in range(4):  # Newton's method
            density = math.exp((shape - 1) * math.log(x) - x - math.lgamma(shape))
            x -= (density * _series(shape, x) - (1 - _TAIL if upper else _TAIL)) / density
    return x * mean / shape


def _series(shape: float, x: float) -> float:
    """The gamma distribution function at x, divided by the density there."""
    total = term = x / shape
    while term > total * 1e-12:
        shape += 1
        term *= x / shape
        total += term
    return total
