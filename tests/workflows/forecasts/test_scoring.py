import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import real_data

import epibayes as eb
from epibayes.workflows.forecasts import hub, scoring
from epibayes.workflows.forecasts.forecasters import flat_draws
from epibayes.workflows.forecasts.scoring import LEVELS, QUANTILES


def test_wis_of_quartiles_by_hand():
    quartiles, levels = np.array([[8.0, 10, 14]]), np.array([0.25, 0.5, 0.75])
    row = scoring.weighted_interval_score(quartiles, np.array([16.0]), levels).iloc[0]
    assert row.to_dict() == pytest.approx(
        {"wis": 13 / 3, "dispersion": 1, "overprediction": 0, "underprediction": 10 / 3}
    )


def test_wis_is_twice_the_mean_pinball_loss():
    rng = np.random.default_rng(1)
    quantiles, observed = np.sort(rng.poisson(20, (200, 23)), axis=1), rng.poisson(20, 200)
    errors = observed[:, None] - quantiles
    pinball = np.maximum(LEVELS * errors, (LEVELS - 1) * errors)
    table = scoring.weighted_interval_score(quantiles, observed)
    np.testing.assert_allclose(table["wis"], 2 * pinball.mean(axis=1))
    assert not table["overprediction"][errors[:, 11] >= 0].any()
    assert not table["underprediction"][errors[:, 11] <= 0].any()


def test_crps_of_a_normal_has_a_closed_form():
    z = np.array([-2.0, 0, 0.7])
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    members = np.tile(stats.norm.ppf(scoring.MEMBER_LEVELS), (3, 1))
    np.testing.assert_allclose(scoring.crps(members, z), exact, rtol=0.002)


def test_bias_runs_from_too_low_to_too_high():
    observed = np.array([0.0, 25, 50, 90, 100])
    found = scoring.bias(np.tile(np.round(100 * LEVELS, 1), (5, 1)), observed)
    np.testing.assert_allclose(found, [1, 0.5, 0, -0.8, -1])


def test_relative_wis_uses_only_shared_tasks():
    rows = pd.DataFrame(
        {"model": ["a", "a", "base"], "location": ["x", "y", "x"], "wis": [1.0, 100, 4]}
    ).assign(reference_date=0, target_end_date=0)
    rows = rows.assign(**dict.fromkeys(scoring.MEASURES[1:], 0.0))
    assert scoring.mean_scores(rows, "base")["relative_wis"].to_dict() == {"a": 0.25, "base": 1}


def test_flat_forecast_is_a_symmetric_walk_from_the_last_count():
    draws = flat_draws([100, 103, 100, 103, np.nan], 3)
    assert np.median(draws, axis=0).tolist() == [103] * 3
    # The blank is one more step; a variance from 2,000 paths has a relative sd below 3%.
    np.testing.assert_allclose(draws.var(axis=0), [18, 27, 36], rtol=0.12)
    assert flat_draws([9, 0], 2).min() == 0


def test_reference_scores_of_the_hub():
    truth = eb.read_counts(real_data("flusight_admissions.csv"), column="admissions", by="location")
    rows = hub.read_forecasts(real_data("flusight_forecasts_2023-24.csv")).query("location != 'US'")
    keys = pd.MultiIndex.from_frame(rows[["location", "target_end_date"]])
    rows = rows.assign(observed=truth.unstack().reindex(keys).to_numpy(), members=None, horizon=0)
    ensemble = scoring.mean_scores(scoring.score(rows), "baseline").loc["ensemble"]
    assert (ensemble["forecasts"], round(ensemble["relative_wis"], 2)) == (5720, 0.73)


def test_published_hub_file_equals_its_tidy_copy():
    raw = hub.read_forecasts(real_data("raw/flusight_2024-01-06-FluSight-ensemble.csv"))
    tidy = hub.read_forecasts(real_data("flusight_forecasts_2023-24.csv"))
    both = raw.merge(tidy.query("model == 'ensemble'"), on=scoring.TASK, suffixes=("", "_tidy"))
    assert len(both) == 12
    np.testing.assert_allclose(both[QUANTILES], both.filter(regex=r"^q.*_tidy"), atol=0.051)


@pytest.fixture
def table():
    saturday = pd.Timestamp("2024-01-06")
    keys = {"reference_date": saturday, "location": ["01", "US"], "horizon": 0}
    rows = pd.DataFrame(np.arange(46.0).reshape(2, 23), columns=QUANTILES)
    return rows.assign(**keys, target_end_date=saturday)


def test_hub_file_is_read_back(table, tmp_path):
    eb.write_hub_file(table, tmp_path / "team" / "2024-01-06-team-model.csv")
    back = hub.read_forecasts(tmp_path)
    assert back[["model", "location"]].values.tolist() == [["team-model", x] for x in ("01", "US")]
    np.testing.assert_array_equal(back[QUANTILES], table[QUANTILES])


def test_faults_of_hub_files_are_named(table, tmp_path):
    path = tmp_path / "file.csv"
    with pytest.raises(eb.DataError, match="rise with their level"):
        eb.write_hub_file(table.assign(**{"q0.5": 0}), path)
    with pytest.warns(eb.EpibayesWarning, match="end on Saturday"):
        eb.write_hub_file(table.assign(target_end_date=pd.Timestamp("2024-01-07")), path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.warns(eb.EpibayesWarning, match="lack some of the 23 quantiles"):
        assert hub.read_forecasts(path)["location"].tolist() == ["01"]
    with pytest.raises(eb.DataError, match="lacks 'location'"):
        hub.read_forecasts(table.drop(columns="location"))
