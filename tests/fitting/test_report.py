"""The report and the figures."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.report.page import number_text
from epibayes.workflows.outputs import write_outputs

HOSTILE = r"<script>alert(1)</script> $\frac{$ & co"


def test_the_report_stands_alone_and_keeps_text_as_text(school_fit, tmp_path):
    result = school_fit.refit(eb.example("boarding_school").rename(HOSTILE), draws=300)
    page = result.report(tmp_path / "new" / "report.html", title="<b>mine</b>").read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == [
        "Verdict",
        "Main results",
        "Counts and forecast",
        "Over time",
    ]
    for kind in ("trace", "rank", "pair", "energy"):
        assert f"{kind} plot" in page
    assert all(
        source.startswith("data:image/png") for source in re.findall('(?:src|href)="(.{20})', page)
    )
    for html in (page, result._repr_html_(), result.diagnose()._repr_html_()):
        assert "<script" not in html
        assert "<b>" not in html
        assert "&lt;script&gt;" in html
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_one_chain_has_a_rank_plot(school):
    figure = eb.fit(school, chains=1, draws=201, tune=200, seed=1).plot("rank")
    assert any(axes.has_data() for axes in figure.axes)


def test_the_plot_shows_the_counts_and_the_median_prediction(school_fit):
    figure = school_fit.plot("counts", forecast=3)
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    assert list(lines["observed"]) == list(eb.example("boarding_school"))
    median = school_fit.groups["predictions"]["counts"].median(("chain", "draw"))
    np.testing.assert_allclose(lines["fitted"], median, rtol=0.05, atol=1)
    assert len(lines["forecast"]) == 4


def test_other_numbers_are_drawn_beside_the_counts(school_fit):
    rules = pd.DataFrame({HOSTILE: [2, 0, 1]}, ["1978-01-25", "1978-01-01", "1978-01-27"])
    figure = school_fit.plot("counts", beside=rules)
    figure.canvas.draw()
    np.testing.assert_equal(figure.axes[1].lines[0].get_ydata(), [0, 0, 0, 2, 2, 1] + [np.nan] * 8)
    for bad, cause in ((rules.astype(str), "no numbers"), (pd.Series([1]), "as the counts are")):
        with pytest.raises(eb.OptionError, match=cause):
            school_fit.plot(beside=bad)


def test_a_table_from_an_earlier_run_is_kept_and_named(school_fit, tmp_path):
    (tmp_path / "comparison.csv").write_text("old")
    with pytest.warns(eb.EpibayesWarning, match="comparison.csv is from an earlier run"):
        write_outputs(school_fit, tmp_path)
    assert (tmp_path / "comparison.csv").read_text() == "old"


def test_prior_predictive_bands_are_wider_than_the_posteriors(school, school_fit):
    def height(figure):
        return np.ptp(figure.axes[0].collections[0].get_paths()[0].vertices[:, 1])

    assert height(eb.plot_prior(school, seed=1)) > height(school_fit.plot("counts"))


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (0.204747, 7e-5, "0.204747"),
        (3_129_826.0, 5e5, "3,130,000"),
        (1.35e-5, None, "1.35e-05"),
        (np.nan, None, ""),
    ],
)
def test_numbers_keep_the_digits_that_are_known(value, spread, text):
    assert number_text(value, spread) == text
