"""The likelihood of `estimate_delay`, against published values and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import real_data, slopes

import epibayes as eb
from epibayes.models._delay_distribution import families, quadrature
from epibayes.models._delay_distribution.estimate import maximum
from epibayes.models._delay_distribution.likelihood import Likelihood, log_probabilities, terms_of
from epibayes.models._delay_distribution.pairs import Pairs

CASES = [
    ("LogNormal", (1.6, 0.5), stats.lognorm(0.5, scale=np.exp(1.6))),
    ("LogNormal", (2.0, 0.05), stats.lognorm(0.05, scale=np.exp(2))),
    ("Gamma", (0.4, 0.2), stats.gamma(0.4, scale=5)),
    ("Gamma", (30.0, 4.0), stats.gamma(30, scale=0.25)),
    ("Weibull", (0.6, 3.0), stats.weibull_min(0.6, scale=3)),
    ("Weibull", (3.0, 7.0), stats.weibull_min(3, scale=7)),
]


def between(start, end, family, one, two, rate=0.0, width=1):
    return np.exp(log_probabilities(terms_of(width, start, end), family, one, two, rate))


def test_the_published_values_of_primarycensored():
    at, standard = [0.1, 0.5, 1], ("LogNormal", 0.0, 1.0)
    uniform, growing = (between(-np.inf, at, *standard, rate) for rate in (0, 0.2))
    assert uniform == pytest.approx([0.0002753888, 0.0475094632, 0.2384217081], abs=2e-8)
    assert growing[1:] == pytest.approx([0.0440815583, 0.2290795695], abs=2e-8)
    # The first published value is itself 6.5e-8 below SciPy's, whose error bound is 1e-13.
    exact = by_scipy(stats.lognorm(1), 1, -np.inf, 0.1, 0.2)
    assert growing[0] == pytest.approx(exact, abs=1e-11)
    assert exact - 0.0002496934 == pytest.approx(6.5e-8, abs=1e-9)
    truncated = between(1, [2, 3], *standard) / between(1, 10, *standard)
    assert truncated == pytest.approx([0.5461907, 0.7719056], abs=1e-7)
    days, weibull = np.arange(1, 5), ("Weibull", 1.5, 2.0)
    daily = between(days, days + 1, *weibull) / between(1, 10, *weibull)
    assert daily == pytest.approx(
        [0.3967387124, 0.3138303103, 0.1723520068, 0.0760439783], abs=1e-7
    )


def by_scipy(delay, width, start, end, rate):
    """Integrate over the first event, which the package does not do."""

    def given(first):
        if start == end:
            return delay.pdf(start - first)
        if start - first > delay_median:
            return delay.sf(start - first) - delay.sf(end - first)
        return delay.cdf(end - first) - delay.cdf(start - first)

    delay_median = delay.median()
    if not width:
        return given(0)
    kinks = [time for time in (start, end, end - delay_median) if 0 < time < width] or None
    total = integrate.quad(lambda t: np.exp(rate * t) * given(t), 0, width, points=kinks, epsabs=0)
    return total[0] / (np.expm1(rate * width) / rate if rate else width)


@pytest.mark.parametrize(("family", "own", "delay"), CASES)
def test_every_kind_of_window_against_scipy(family, own, delay):
    windows = [(1, 7, 8, 0), (1, 25, 26, 0.2), (60, 62, 63, -0.2), (0, 6, 9, 0), (0, 7, 7, 0)]
    windows += [(5, 9, 9, 0.3), (0.01, 5, 12, 0), (7, -np.inf, 12, 0.2), (4, 0, 9, 0)]
    for width, start, end, rate in windows:
        (found,) = between(start, end, family, *own, rate, width)
        assert found == pytest.approx(by_scipy(delay, width, start, end, rate), rel=1e-6, abs=0)


def test_the_tails_keep_their_digits_where_probabilities_underflow():
    far = log_probabilities(terms_of(0, [5000, -np.inf], [np.inf, 1e-9]), "LogNormal", 0.0, 0.2)
    assert far == pytest.approx(stats.norm.logsf(np.log([5000, 1e9]) / 0.2), rel=1e-9)
    # For an exponential delay, day k has the probability exp(-k) (e - 1)²/e.
    (day,) = log_probabilities(terms_of(1, 2000, 2001), "Gamma", 1.0, 1.0)
    assert day == pytest.approx(-2001 + 2 * np.log(np.e - 1), abs=1e-6)


@pytest.mark.parametrize(("family", "own", "delay"), CASES)
def test_a_truncated_line_list_and_its_gradient(family, own, delay):
    windows = np.array([[0, 1, 7, 8], [0, 1, 8, 9], [2, 3, 9, 10], [3, 4, 9, 10], [0, 6, 9, 9.0]])
    counts = np.array([3.0, 1, 2, 5, 1])
    likelihood = Likelihood(Pairs(windows, counts, cutoff=11))
    each = [
        by_scipy(delay, b - a, c - a, d - a, 0.1) / by_scipy(delay, b - a, -np.inf, 11 - a, 0.1)
        for a, b, c, d in windows
    ]
    assert likelihood(family, *own, 0.1) == pytest.approx(counts @ np.log(each), abs=1e-5)

    numbers = np.array([*families.form_of(family, *own)[:3], 0.1])
    free = np.array([True, True, family != "LogNormal", True])

    def run(values):
        return quadrature.integrate(likelihood.terms, likelihood.weights, values * free)

    wanted = slopes(lambda values: run(values)[0][0], numbers)
    assert run(numbers)[1] == pytest.approx(wanted, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("family", "own", "delay"), CASES)
def test_moments_both_ways(family, own, delay):
    assert families.moments(family, *own) == pytest.approx((delay.mean(), delay.std()))
    assert families.from_moments(family, delay.mean(), delay.std()) == pytest.approx(own)


def test_lauer_s_log_likelihood_and_maxima():
    windows = pd.read_csv(real_data("benchmarks/covid_incubation_lauer.csv"), index_col="id")
    first, second = windows.columns[:2].tolist(), windows.columns[2:].tolist()
    model = eb.models.delay_distribution(windows, first=first, second=second, as_of="complete")
    pairs = Pairs.from_frame(model.blueprint.data)
    likelihood = Likelihood(pairs)
    # The paper does not divide by the width of the first window.
    widths = pairs.counts @ np.log(pairs.widths[0])
    assert likelihood("LogNormal", 1.621, 0.418) + widths == pytest.approx(55.165, abs=5e-4)

    def best(family):
        found = maximum(likelihood, family, np.log([8, 5]))
        return families.from_moments(family, found["mean"], found["sd"])

    assert best("LogNormal") == pytest.approx((1.621, 0.418), abs=1e-3)
    shape, rate = best("Gamma")
    assert (shape, 1 / rate) == pytest.approx((5.81, 0.95), abs=0.01)
    assert best("Weibull") == pytest.approx((2.45, 6.26), abs=0.01)
