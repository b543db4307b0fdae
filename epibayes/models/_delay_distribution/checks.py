"""Whether the family fits the delays, and whether the follow-up shows their tail."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import stats

from epibayes.data.notes import counted
from epibayes.models._delay_distribution.estimate import Estimate
from epibayes.models._delay_distribution.families import IN_WORDS, in_scipy
from epibayes.models._delay_distribution.likelihood import (
    FOREVER,
    log_probabilities,
    seen_and_possible,
)
from epibayes.report import Finding

_BANDS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_FALSE_ALARMS, _CLEARLY_BETTER = 0.005, 5.0
# Among very many cases any family is rejected. This gain in log-likelihood for each case is that
# of moving about 3% of the probability.
_MATERIAL = 0.003
# The tail counts as seen as far as this many cases were followed.
_WITNESSES, _MOST_UNSEEN = 5, 0.1


def findings(estimate: Estimate) -> list[Finding]:
    """Make every check."""
    return [*_outliers(estimate), _family(estimate), *_tail(estimate)]


def _family(estimate: Estimate) -> Finding:
    """Set the fit against the other families, and against itself with bands of delay rescaled."""
    size, name, heights = estimate.pairs.size, IN_WORDS[estimate.family], estimate.maxima
    best = str(heights["log_likelihood"].idxmax())
    lead = heights["log_likelihood"].max() - heights["log_likelihood"][estimate.family]
    gain, is_beaten = _gain_by_bands(estimate), lead > max(_CLEARLY_BETTER, _MATERIAL * size)
    chance = stats.chi2.sf(2 * gain, len(_BANDS))
    if is_beaten:
        text = (
            f"The {name} does not fit the observed delays as well as the {IN_WORDS[best]}, whose "
            f"log-likelihood is higher by {lead:,.1f}."
        )
        return Finding("family", "caution", "model", text, f'Fit again with family="{best}".')
    if chance < _FALSE_ALARMS and gain > _MATERIAL * size:
        text = (
            f"The {name} does not fit the observed delays: a freer shape raises the "
            f"log-likelihood by {gain:,.1f}, and no other family is clearly better."
        )
        remedy = (
            "Look at plot(). The delay may differ between groups or change over time (fit them "
            "apart, with where=), or some dates may have been copied from the other column."
        )
        return Finding("family", "caution", "model", text, remedy)
    text = f"Neither another family nor a freer shape fits clearly better than the {name}."
    return Finding("family", "ok", "model", text)


def _gain_by_bands(estimate: Estimate) -> float:
    """Return the gain in log-likelihood when each band of delays has a factor of its own.

    Unlike a test on the histogram, this holds for any windows and under truncation.
    """
    pairs, family, best = estimate.pairs, estimate.family, estimate.best
    delay = in_scipy(family, *best[:2])
    longest = pairs.cutoff - pairs.windows[:, 0].min()
    edges = [0, *delay.ppf(_BANDS * delay.cdf(longest)), FOREVER]
    logs = np.array(
        [
            [log_probabilities(terms, family, *best) for terms in seen_and_possible(pairs, *band)]
            for band in itertools.pairwise(edges)
        ]
    )
    shares = np.exp(logs - logs.max(axis=0))
    seen, possible = (shares / shares.sum(axis=0)).transpose(1, 0, 2)
    factors = np.ones(len(seen))
    for _ in range(200):  # each step raises the likelihood, as in Turnbull's algorithm
        found, due = (part @ (pairs.counts / (factors @ part)) for part in (seen, possible))
        factors = factors * found / np.maximum(due, 1e-300)
    return float(pairs.counts @ np.log((factors @ seen) / (factors @ possible)))


def _outliers(estimate: Estimate) -> Iterator[Finding]:
    """Doubt delays so long that the fit expects none such, as a mistyped month or year gives."""
    pairs, (seen, possible) = estimate.pairs, seen_and_possible(estimate.pairs)
    seen[:, 2] = possible[:, 2]
    later, ever = (log_probabilities(t, estimate.family, *estimate.best) for t in (seen, possible))
    is_far = (later - ever < np.log(0.001 / pairs.size)) & (seen[:, 1] < seen[:, 2])
    if is_far.any():
        text = (
            f"In {counted(int(pairs.counts[is_far].sum()), 'case')} the delay is too long for the "
            f"fitted {IN_WORDS[estimate.family]}, at up to {pairs.naive[is_far].max():,.0f} days."
        )
        remedy = "Check those dates, since a few long delays can set the sd."
        yield Finding("long_delays", "caution", "model", text, remedy)


def _tail(estimate: Estimate) -> Iterator[Finding]:
    """Judge how much of the distribution may lie beyond the follow-up."""
    pairs = estimate.pairs
    if np.isinf(pairs.cutoff):
        return
    reach = pairs.quantile(pairs.follow_up, max(1 - (_WITNESSES - 0.5) / pairs.size, 0.5))
    unseen = np.quantile(estimate.delays.sf(reach), 0.95)
    text = (
        f"The follow-up shows delays of up to about {reach:,.0f} days, and up to "
        f"{max(unseen, 0.01):.0%} of all delays may be longer ({_MOST_UNSEEN:.0%} is the limit)."
    )
    remedy = (
        "Right truncation hides the tail, so the mean and the sd rest on the prior and on the "
        "family. Give priors from other evidence, or wait for more data."
    )
    yield Finding.graded("tail", "model", text, remedy, unseen > _MOST_UNSEEN)
