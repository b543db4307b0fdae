import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epibayes as eb
from epibayes.dynamics.delays import as_delay, generation_weights


@pytest.mark.parametrize(
    ("delay", "continuous"),
    [
        (eb.Delay("LogNormal", mu=1.2, sigma=0.5), stats.lognorm(0.5, scale=np.exp(1.2))),
        (eb.Delay("Gamma", shape=0.8, rate=0.25), stats.gamma(0.8, scale=4)),
        (eb.Delay("Gamma", shape=3, scale=2), stats.gamma(3, scale=2)),
        (eb.Delay("Weibull", shape=2.5, scale=6), stats.weibull_min(2.5, scale=6)),
    ],
)
def test_the_first_event_is_uniform_within_its_day(delay, continuous):
    def chance(lag):
        return integrate.quad(lambda u: np.ptp(continuous.cdf([lag - u, lag + 1 - u])), 0, 1)[0]

    assert delay.pmf[:12] == pytest.approx([chance(lag) for lag in range(12)], abs=1e-6)
    assert delay.mean == pytest.approx(continuous.mean(), abs=1e-3)


@pytest.mark.parametrize("family", ["LogNormal", "Gamma", "Weibull"])
def test_a_mean_and_an_sd_are_kept(family):
    delay = eb.Delay(family, mean=9.3, sd=4)
    assert delay.mean == pytest.approx(9.3, abs=1e-3)
    # Rounding both events to days adds the variance of two uniforms.
    assert delay.sd**2 == pytest.approx(16 + 1 / 6, abs=0.01)


def test_presets_add_up_to_the_published_mean():
    total = eb.Delay("covid_incubation") + eb.Delay("covid_onset_to_death")
    assert total.mean == pytest.approx(np.exp(1.621 + 0.418**2 / 2) + 18.8, abs=1e-3)
    assert [source.split()[0] for source in total.sources] == ["Lauer", "Verity"]


def test_lag_0_is_the_same_day():
    assert eb.Delay(0).pmf.tolist() == [1]
    assert eb.Delay(1.25).pmf.tolist() == [0, 0.75, 0.25]
    assert (eb.Delay([0.5, 0.5]) + 2).pmf.tolist() == [0, 0, 0.5, 0.5]
    assert eb.Delay(pd.Series([0.4, 0.6], index=[1, 3])).pmf.tolist() == [0, 0.4, 0, 0.6]


def test_text_and_tables_give_the_same_delay():
    delay = eb.Delay("covid_incubation") + eb.Delay("Gamma", mean=3, sd=2) + [0.1, 0.2, 0.7]
    assert eb.Delay("covid_incubation + Gamma(mean=3, sd=2) + [0.1, 0.2, 0.7]") == delay
    assert eb.Delay(delay.to_text()) == delay
    assert as_delay({"family": "Gamma", "mean": 3, "sd": 2}, "delay").mean == pytest.approx(3, 1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0.5, 0.2], "sum to 0.7"),
        ([1.5, -0.5], "not be negative"),
        ([0.5, np.nan], "sum to 1"),
        (-1, "at least 0"),
        ("Gamma(5, 2)", "by name"),
        ("Gamma(mean=5, sd=0)", "positive"),
        ("LogNormal(mu=20, sigma=1)", "tail beyond"),
        ("covid_incubaton", "Did you mean 'covid_incubation'"),
        ("open('x').read()", "Cannot read"),
        (None, "Cannot read"),
    ],
)
def test_a_wrong_delay_is_refused(given, message):
    with pytest.raises(eb.OptionError, match=message):
        eb.Delay(given)


def test_a_generation_interval_has_nothing_at_lag_0():
    with pytest.raises(eb.OptionError, match="lag 0"):
        generation_weights(eb.Delay([0.1, 0.5, 0.4]))
    weights = generation_weights(eb.Delay("Gamma", mean=3.6, sd=3.1))
    assert weights[0] == 0
    assert (weights.sum(), weights @ np.arange(len(weights))) == pytest.approx((1, 3.6), 1e-4)


def test_the_plot_shows_each_lag():
    from matplotlib.figure import Figure

    axes = Figure().add_subplot()
    eb.Delay([0.2, 0.5, 0.3]).plot(axes)
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([0.2, 0.5, 0.3])
