"""95% intervals for the library's estimators."""

import math

from sketches._sketch import Estimate

Z = 1.959964  # the normal distribution's 97.5% point


def gamma_quantile(shape: float, z: float) -> float:
    """The unit gamma distribution's quantile at `z` standard deviations (Wilson and Hilferty).

    At the 2.5% point of small shapes it errs low, which only widens an interval.
    """
    if shape <= 0:
        return 0.0
    return shape * max(0.0, 1 - 1 / (9 * shape) + z / (3 * math.sqrt(shape))) ** 3


def from_sample(held: int, scale: float, at_least: float = 0) -> Estimate:
    """The size of a set, from the `held` members that a sample at rate 1 / `scale` caught.

    Those held are certain. The number missed is negative binomial, taken here as a gamma of the
    same mean and variance; the upper bound allows for one more catch, so it is positive at 0.
    """
    missed_share = 1 - 1 / scale
    low = held + scale * gamma_quantile(held * missed_share, -Z)
    high = held + scale * gamma_quantile(held * missed_share + 1, Z)
    value = held * scale
    return Estimate(value, min(value, max(low, at_least)), max(high, at_least))


def log_normal(value: float, relative_variance: float) -> Estimate:
    """Bounds for an unbiased, log-normal estimate; one wider each way, as counts are whole."""
    spread = math.sqrt(math.log1p(relative_variance))
    low, high = (value * math.exp(spread**2 / 2 + z * spread) for z in (-Z, Z))
    return Estimate(value, max(0.0, min(value, low) - 1), high + 1)
