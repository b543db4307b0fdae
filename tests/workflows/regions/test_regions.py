import re
import shutil
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.models.registry import options_for

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")


@pytest.fixture(scope="module")
def written(daily, quick, tmp_path_factory):
    out = tmp_path_factory.mktemp("regions") / "out"
    with pytest.warns(eb.EpibayesWarning, match="No fit for 'Zero'"):
        return eb.fit_regions("poisson_sir", daily.assign(Zero=0), forecast=5, out=out, **quick)


def test_bad_region_is_reported_and_the_index_links_the_rest(written, daily):
    assert list(written.table.index) == list(daily)
    assert "All counts are zero" in written.failures["Zero"]
    page = written.index.read_text()
    assert "Zero is not fitted" in page
    assert "<b>" not in page
    links = re.findall(r'href="([^"]+)"', page)
    assert [unquote(link) for link in links] == ["./Up/report.html", "./Down_b/report.html"]
    for folder in written.folders.values():
        names = {file.name for file in folder.iterdir()}
        assert names == {"posterior.nc", "summary.csv", "report.html", "forecast.csv"}


def test_table_agrees_with_the_saved_fits(written):
    for (name, row), rate in zip(written.table.iterrows(), (0.05, -0.04), strict=True):
        totals = eb.load(written.folders[name] / "posterior.nc").forecast(5).sum("date")
        assert row["forecast"] == float(totals.median())
        # A week's counts are near 1,000, so the ratio of two has a relative sd of about 5%.
        assert 1 + row["growth"] / 100 == pytest.approx(np.exp(7 * rate), rel=0.15)


def test_only_what_is_missing_is_fitted_again(written, daily, quick):
    shutil.rmtree(written.folders["Up"])
    again = eb.fit_regions("poisson_sir", daily, forecast=5, out=written.index.parent, **quick)
    assert again.resumed == ["../Down <b>"]
    assert (written.folders["Up"] / "report.html").exists()
    pd.testing.assert_frame_equal(again.table, written.table)


def test_region_does_not_depend_on_the_others(written, daily, quick):
    alone = eb.fit_regions(eb.models.poisson_sir, daily.iloc[:, 1:], forecast=5, **quick)
    pd.testing.assert_frame_equal(alone.table, written.table.iloc[1:])
    assert alone.plot().axes[0].get_title("left").startswith("Growth")


def test_each_region_gets_its_own_options():
    options = {"population": pd.Series({"a": 5, "b": 6}), "priors": {"k": 3}}
    own = {"population": 6, "priors": {"k": 3}}
    assert options_for("sirh", "b", options, ["a", "b"]) == own
    assert options_for("renewal", "b", options, ["a", "b"]) == {**own, "region": "b"}


def test_fault_of_every_region_is_an_error(daily):
    with pytest.raises(eb.DataError, match=r"No region could be fitted.*population"):
        eb.fit_regions("poisson_sir", daily, workers=1)
    with pytest.raises(eb.OptionError, match="must be a factory"):
        eb.fit_regions(len, daily)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "dask"])
def test_workers_give_the_same_result(written, daily, quick, where):
    how = {**quick, "forecast": 5, "workers": 2}
    if where == "processes":
        result = eb.fit_regions("poisson_sir", daily, **how)
    else:
        distributed = pytest.importorskip("distributed")
        local = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
        with distributed.Client(dashboard_address=None, **local) as client:
            result = eb.fit_regions("poisson_sir", daily, executor=client, **how)
    pd.testing.assert_frame_equal(result.table, written.table)


@pytest.mark.slow
def test_renewal_ranks_regions_by_r(daily):
    table = eb.fit_regions("renewal", daily, workers=1, seed=1).table
    assert table["R"].iloc[0] > 1 > table["R"].iloc[1]
