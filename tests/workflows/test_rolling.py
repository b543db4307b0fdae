import pandas as pd
import pytest
from support import assert_converged, assert_matches

import epibayes as eb
from epibayes.workflows import rolling_updates

ADMISSIONS = eb.example("nyc_admissions")
QUICK = {"draws": 150, "tune": 200, "searches": 4, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")


@pytest.mark.parametrize("last_day", [20, pytest.param(35, marks=pytest.mark.slow)])
def test_the_windows_match_the_reference(nyc_fit, no_compiling, last_day):
    reference = {
        20: {
            "rho": (5.12, 0.57),
            "gamma": (0.108, 0.015),
            "phi": (0.0044, 0.0029),
            "S0": (0.807, 0.105),
        },
        35: {
            "rho": (4.55, 0.39),
            "gamma": (0.085, 0.011),
            "phi": (0.0071, 0.0005),
            "S0": (0.689, 0.056),
        },
    }
    run = eb.rolling(ADMISSIONS, last_day=last_day, seed=1)
    table = run.table.loc[last_day]
    assert_matches(table, reference[last_day])
    peak = {20: [23.5, 30.9], 35: [30.6, 31.6]}[last_day]
    assert table.loc["peak_day", ["q2.5", "q97.5"]].tolist() == pytest.approx(peak, abs=0.6)
    for each in run.fits.values():
        assert_converged(each)
    assert "used up to 3 times" in str(run)


def test_an_expanding_window_keeps_the_first_priors():
    run = eb.rolling(ADMISSIONS[:21], expanding=True, seed=1, settings=QUICK)
    assert len(run.fits[20].blueprint.counts) == 20
    assert run.fits[20].blueprint.parameters == run.fits[15].blueprint.parameters
    assert "overlap" not in str(run)


def test_a_saved_run_continues_and_notices_revised_counts(tmp_path, monkeypatch):
    fitted = []

    def noted(model, **settings):
        fitted.append(model.blueprint.counts.dates[-1].day)
        return eb.fit(model, **settings)

    monkeypatch.setattr(rolling_updates, "fit", noted)
    first = eb.rolling(ADMISSIONS[:17], folder=tmp_path, settings=QUICK)
    longer = eb.rolling(ADMISSIONS[:20], folder=tmp_path, settings=QUICK)
    assert fitted == [14, 19]
    assert longer.table.loc[15].equals(first.table.loc[15])
    revised = ADMISSIONS[:20].copy()
    revised.iloc[18] += 5
    eb.rolling(revised, folder=tmp_path, settings=QUICK)
    assert fitted == [14, 19, 19]
    assert pd.read_csv(tmp_path / "intervals.csv")["day"].unique().tolist() == [15, 20]


def test_too_short_a_series_is_named():
    with pytest.raises(eb.DataError, match="10 days, and the window has 15"):
        eb.rolling(ADMISSIONS[:10])
