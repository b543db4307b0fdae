"""The parts of a nowcast, against SciPy, quadrature and counts made by hand. Nothing is fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import slopes
from triangles import START, line_list, triangle

import epibayes as eb
from epibayes.data.reports import Reports
from epibayes.models.components.draws import for_each_draw
from epibayes.models.components.late_reports import kernel
from epibayes.models.components.late_reports.eventual import delay_chances, still_to_come
from epibayes.models.components.late_reports.part import widened
from epibayes.models.components.late_reports.triangle import Triangle, empirical_shares
from epibayes.samplers.space import draw_prior


def by_hand(rows, dates, missed=()):
    """Make reports from (date, delay, count), with no release on the days `missed`."""
    days = pd.date_range(START, periods=dates, name="date")
    table = [("cases", days[t], days[t + d], n) for t, d, n in rows]
    table = pd.DataFrame(table, columns=["stratum", "date", "report_date", "count"])
    return Reports(table, days, days.delete(list(missed)), days[-1], 1, ("cases",), "cases")


def test_a_downward_revision_comes_out_of_the_latest_reports():
    reports = by_hand([(0, 0, 5), (0, 1, 2), (0, 2, -3), (0, 3, 1), (1, 0, 4)], 4)
    made = Triangle.of(reports, 3, None)
    np.testing.assert_array_equal(made.cells[0, 0], [4, 0, 0, 1])
    assert made.revised_down == pytest.approx(3 / 12)


def test_a_missed_release_is_no_zero_and_the_next_one_closes_the_date():
    rows = [(0, 0, 5), (0, 3, 2), (0, 4, 100), (1, 0, 3), (1, 2, 4), (2, 1, 6), (4, 0, 1)]
    made, nan = Triangle.of(by_hand(rows, 5, missed=[2]), 2, None), np.nan
    wanted = [[5, 0, 2], [3, nan, 4], [nan, 6, 0], [0, 0, nan], [1, nan, nan]]
    np.testing.assert_array_equal(made.cells[0], wanted)
    np.testing.assert_array_equal(made.seen.sum(axis=1), [3, 3, 3, 2, 1])
    np.testing.assert_array_equal(made.so_far()[0].values, [7, 7, 6, 0, 1])


def test_the_chain_ladder_allows_for_right_truncation_in_fast_growth():
    rows = [(t, d, n * 2**t) for t in range(6) for d, n in enumerate([5, 3, 2]) if t + d < 6]
    np.testing.assert_allclose(empirical_shares(by_hand(rows, 6)), [0.5, 0.8, 1])
    assert Triangle.of(by_hand(rows, 6), None, None).max_delay == 2


@pytest.mark.parametrize("strata", [1, 2])
def test_the_likelihood_is_scipy_s_dirichlet_multinomial(strata):
    people = line_list(np.full(20, 30.0))
    people["age"] = np.where(np.arange(len(people)) % 3, "young", "old")
    reports = triangle(people, by="age" if strata > 1 else None)
    reports = reports.known_at(reports.as_of)
    missed = reports.releases[[9, 10]]
    moved = reports.table.replace({"report_date": dict.fromkeys(missed, reports.releases[11])})
    reports = replace(reports, table=moved, releases=reports.releases.difference(missed))
    model = eb.models.nowcast(reports, max_delay=6)
    part, draw = model.blueprint.simulator.nowcast.args[0], draw_prior(model, 1, rng(1))
    graphs = [model["reports_by_delay"], model["proportion_reported"]]
    logs, shares = for_each_draw(model, graphs, {k: v[None] for k, v in draw.items()})
    chances, cells = delay_chances(part, draw)[0], part.triangle.cells
    np.testing.assert_allclose(shares.ravel(), (chances * part.triangle.seen).sum(axis=2).ravel())
    among = np.reshape(draw["reporting_concentration"], (-1, 1)) * part.rough.shares
    for (s, t), found in np.ndenumerate(logs.reshape(strata, -1)):
        had = ~np.isnan(cells[s, t])
        joined, counts = np.diff(chances[s, t].cumsum()[had], prepend=0), cells[s, t, had]
        shapes = among[s, t] * joined / joined.sum()
        wanted = stats.dirichlet_multinomial.logpmf(counts, shapes, counts.sum())
        assert found == pytest.approx(wanted, abs=1e-6)


def rng(seed):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("concentration", [0.3, 40, 1e5])
def test_the_kernel_s_gradient_matches_differences(concentration):
    random, (strata, delays, dates, bands) = rng(2), (2, 5, 9, 3)
    counts = random.poisson(random.choice([0.3, 5, 300], (strata, delays, dates))).astype(float)
    report = np.add.outer(np.arange(delays), np.arange(dates))
    counts[:, np.isin(report, [3, 4])], counts[:, report > 7] = kernel.MISSED, kernel.TO_COME
    counts[:, 4, 0], fixed = 7, (counts, np.array([0, 0.7, 1.2, 1.6, 1.99]))
    sizes = strata * np.array([delays, bands * dates, bands * (dates + delays - 1), dates])
    pulls, point = random.normal(size=(2, strata * dates)), random.normal(size=sizes.sum())

    def inputs(point):
        *tables, logs = np.split(point, sizes.cumsum()[:-1])
        return *tables, concentration * np.exp(logs), *fixed

    *found, last = kernel.SplitByDelayAdjoint.kernel(*inputs(point), *pulls)
    wanted = slopes(lambda x: np.sum(kernel.SplitByDelay.kernel(*inputs(x)) * pulls), point, 1e-5)
    found = np.concatenate([*found, last * inputs(point)[3]])
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "case",
    [
        (150, 1000, 0.2, 200, 1000),
        (400, 1000, 0.2, 200, 30),
        (200, 500, 0.3, 3, 20),
        (0, 40, 0.02, 20, 50),
        (3, 10, 0.05, 1000, 10),
        (900, 1000, 0.97, 50, 300),
        (9000, 10000, 0.5, 5000, 100),
        (2, 2000, 0.01, 1, 5),
        (300, 100, 0.9, 1e6, 30),
    ],
)
def test_what_is_still_to_come_matches_quadrature(case):
    count, mean, share, k, concentration = case
    a, b = concentration * share, concentration * (1 - share)
    logit = np.linspace(-60, 30, 200_001)
    f, rest = special.expit(logit), special.expit(-logit)
    logs = a * np.log(f) + b * np.log(rest) + stats.nbinom.logpmf(count, k, k / (k + mean * f))
    weights = special.softmax(logs)
    means = (k + count) * mean * rest / (k + mean * f)
    first, second = weights @ means, weights @ (means + means**2 * (1 + 1 / (k + count)))
    drawn = still_to_come(np.full(20_000, count), *case[1:], rng(3))
    sd = np.sqrt(second - first**2)
    assert drawn.mean() == pytest.approx(first, abs=4 * sd / np.sqrt(len(drawn)))
    assert drawn.std() == pytest.approx(sd, rel=0.04)


def test_a_complete_count_gains_nothing_and_an_unseen_one_is_negative_binomial():
    drawn = still_to_come([[50, 0]] * 20_000, 60, [1, 0], 10, 100, rng(4))
    assert not drawn[:, 0].any()
    assert (drawn[:, 1].mean(), drawn[:, 1].var()) == pytest.approx((60, 60 + 360), rel=0.05)


def test_the_widened_dispersion_has_the_variance_of_a_gamma_times_a_beta():
    share, rate = stats.beta(0.2 * 30, 0.8 * 30), stats.gamma(12, scale=1 / 12)
    wanted = share.moment(2) * rate.moment(2) / 0.2**2 - 1
    assert 1 / widened(12, 0.2, 30) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_delay": 0}, "max_delay"),
        ({"max_delay": 2.5}, "max_delay"),
        ({"max_delay": 6, "window": 5}, "window"),
        ({"weekday_effects": "yes"}, "true or false"),
        ({"priors": {"k": 0}}, "cannot be fixed at 0"),
        ({"priors": {"reporting_concentration": 0}}, "cannot be fixed at 0"),
        ({"priors": {"group_delay_sd": 1}}, "group_delay_sd"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(eb.OptionError, match=words):
        eb.models.nowcast(triangle(line_list(np.full(15, 20.0))), **options)


def test_counts_with_no_delays_are_refused():
    with pytest.raises(eb.OptionError, match="read_reports"):
        eb.models.nowcast(eb.example("nyc_cases"))
    with pytest.raises(eb.DataError, match="two releases"):
        eb.models.nowcast(by_hand([(0, 3, 5), (2, 1, 4)], 4, missed=[0, 1, 2]), max_delay=2)


def test_late_downward_revisions_are_within_the_default_delay_and_are_measured():
    rows = [(t, d, n) for t in range(40) for d, n in ((0, 60), (1, 40), (7, -25)) if t + d < 40]
    assert Triangle.of(by_hand(rows, 40), None, None).max_delay == 7
    assert Triangle.of(by_hand(rows, 40), 2, None).revised_down == pytest.approx(33 * 25 / 3960)


def test_one_slow_index_case_does_not_set_the_delay():
    rows = [(t, d, 30) for t in range(20, 50) for d in range(3) if t + d < 50]
    shares = empirical_shares(by_hand([(0, 0, 1), (1, 34, 1), *rows], 50))
    assert shares[2] > 0.99


def test_the_window_holds_every_date_that_a_last_release_left_incomplete():
    rows = [(t, d, 9) for t in range(20) for d in range(4) if t + d < 20]
    made = Triangle.of(by_hand(rows, 26, missed=range(20, 26)), 3, 4)
    assert made.seen[0].all()
    assert (~made.seen[:, -1]).sum() == 3 + 6


def test_a_count_that_is_revised_below_zero_is_zero():
    made = Triangle.of(by_hand([(0, 0, 4), (0, 1, 2), (1, 0, -3)], 3), 1, None)
    np.testing.assert_array_equal(made.latest, [[6, 0, 0]])


def test_the_mean_delay_counts_the_days_until_a_week_s_first_release():
    people = line_list(np.full(20, 30.0), longest=4, step=7)
    people["reported"] += pd.Timedelta(days=4)
    model = eb.models.nowcast(triangle(people, as_of=START + pd.Timedelta(days=137)), max_delay=4)
    draw = {name: value[None] for name, value in draw_prior(model, 1, rng(1)).items()}
    pmf, mean = for_each_draw(
        model, [model["reporting_delay"], model["reporting_delay_mean"]], draw
    )
    assert mean.item() == pytest.approx(pmf.ravel() @ [4, 11, 18, 25, 32])
