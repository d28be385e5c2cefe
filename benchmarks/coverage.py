"""How often the 95% intervals cover the truth: `python -m benchmarks.coverage`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from pyomo_isparse.core.intervals import estimate, replicated
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.studies.sampling import Sizes

Quantiles = Callable[[Floats], Floats]

#: Each distribution of costs, by its quantile function.
DISTRIBUTIONS: dict[str, Quantiles] = {
    "normal": stats.norm.ppf,
    "uniform": lambda u: u,
    "exponential": lambda u: -np.log1p(-u),
    "lognormal 1": lambda u: np.exp(stats.norm.ppf(u)),
    "lognormal 1.5": lambda u: np.exp(1.5 * stats.norm.ppf(u)),
    "windfalls": lambda u: -np.exp(-stats.norm.ppf(u)),
    "Pareto 2.5": lambda u: (1 - u) ** -0.4,
    "shortage in 5%": lambda u: np.maximum(-np.log1p(-u) - 3, 0.0),
    "loss in 8%": lambda u: 1.0 * (u > 0.92),
    "gain in 1%": lambda u: -1.0 * (u < 0.01),
    "loss in 1%": lambda u: 1.0 * (u > 0.99),
    "Poisson 2": lambda u: np.searchsorted(stats.poisson.cdf(np.arange(30), 2), u) + 0.0,
}
RISKS = [Risk(), *(Risk(level, 1.0) for level in (0.5, 0.9, 0.98, 0.995)), Risk(0.9, 0.5)]
SIZES = [5, 10, 30, 100, 200, 500, 2000]
SAMPLES = [5, 50]


def true_value(quantiles: Quantiles, risk: Risk) -> float:
    """By the midpoint rule, on a grid that grows finer towards both ends."""

    def mean_from(start: float) -> float:
        edges = stats.norm.cdf(np.linspace(-7, 7, 200_001))
        return float(np.diff(edges) @ quantiles(start + (1 - start) * (edges[1:] + edges[:-1]) / 2))

    return (1 - risk.weight) * mean_from(0.0) + risk.weight * mean_from(risk.level)


def coverage(quantiles: Quantiles, risk: Risk, size: int, trials: int) -> tuple[float, float]:
    """The shares of the samples whose interval covers the truth, and whose interval is finite."""
    truth = true_value(quantiles, risk)
    samples = quantiles(np.random.default_rng(size).random((trials, size)))
    low, high = np.array([estimate(costs, 0.95, risk=risk).ends for costs in samples]).T
    return float(np.mean((low <= truth + 1e-9) & (truth <= high))), float(np.mean(high < math.inf))


def bracketing(quantiles: Quantiles, risk: Risk, size: int, trials: int) -> float:
    """The share of sampled studies whose two intervals bracket the truth.

    Each has 10 replications of `size` draws and one possible decision, so no bias helps its mean.
    """
    truth, random, good = true_value(quantiles, risk), np.random.default_rng(size), 0
    priced, equal = Sizes(size, 10, None, 0.95).priced(risk), np.full(size, 1 / size)
    for _ in range(trials):
        bounds = np.array([risk.measure(c, equal) for c in quantiles(random.random((10, size)))])
        costs = quantiles(random.random(priced))
        low = replicated(bounds, size, costs, 0.95, risk)[0]
        good += low <= truth <= estimate(costs, 0.95, risk=risk).ends[1]
    return good / trials


def main(trials: int = 500) -> None:
    print("Coverage in percent, by draws. A dash: no sample gave an interval.")
    print("The last columns are of sampled studies, by the size of a sample.")
    print(f"{'':30}" + "".join(f"{size:7}" for size in SIZES + SAMPLES))
    for name, quantiles in DISTRIBUTIONS.items():
        for risk in RISKS:
            cells = [coverage(quantiles, risk, size, trials) for size in SIZES]
            texts = (f"{100 * covered:7.1f}" if given else f"{'-':>7}" for covered, given in cells)
            both = (f"{100 * bracketing(quantiles, risk, size, trials):7.1f}" for size in SAMPLES)
            label = f"{name:16}{tuple(risk) if risk.weight else 'mean'!s:14}"
            print(label, *texts, *both, sep="", flush=True)


if __name__ == "__main__":
    main()
