"""The exact likelihood of a tiny stochastic SIR epidemic, by summing over every state."""

import numpy as np
from scipy import stats

POPULATION, INFECTIOUS = 10, 2


def filter_exactly(counts, beta, gamma, density, substeps=1):
    """Return each count's log-likelihood and the filtered mean of I.

    `density(count, recoveries)` is the noise. `counts` holds (count, intervals that it covers).
    """
    people = np.arange(POPULATION + 1)
    belief = np.zeros((POPULATION + 1,) * 3)  # by S, I and recoveries since the last count
    belief[POPULATION - INFECTIOUS, INFECTIOUS, 0] = 1
    sizes = people[:, None]
    recovering = stats.binom.pmf(people, sizes, -np.expm1(-gamma / substeps))
    chances = -np.expm1(-beta * people / POPULATION / substeps)
    infecting = stats.binom.pmf(people, sizes, chances[:, None, None])  # by I, S and infections
    terms, means = [], []
    for count, span in counts:
        for _ in range(substeps * span):
            after = np.zeros_like(belief)
            for s, i, h in zip(*np.nonzero(belief), strict=True):
                new, gone = people[: s + 1, None], people[None, : i + 1]
                mass = belief[s, i, h] * infecting[i, s, new] * recovering[i, gone]
                after[s - new, i + new - gone, h + gone] += mass
            belief = after
        if not np.isnan(count):
            belief = belief * density(count, people)
        terms.append(np.log(belief.sum()))
        belief[..., 0] = belief.sum(axis=2) / belief.sum()
        belief[..., 1:] = 0
        means.append(belief.sum(axis=(0, 2)) @ people)
    return np.array(terms), np.array(means)
