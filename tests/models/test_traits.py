import numpy as np
import pandas as pd
import pymc as pm
import pytest

import epibayes as eb
from epibayes.authoring import (
    Blueprint,
    Parameter,
    Reporter,
    Section,
    as_counts,
    as_data,
    declare,
    factory,
    observation,
    start_model,
)

COUNTS = pd.Series([10.0] * 20 + [100.0] * 10, pd.date_range("2021-01-01", periods=30), name="n")
ORIGIN, JUMP = "2021-01-20", "2021-01-21"
QUICK = {"draws": 300, "tune": 200, "chains": 2, "searches": 0}


def stepped(counts, jump):
    """Poisson counts about one level, which is ten times as high from the date `jump` on."""
    series, level = as_counts(counts), Parameter("mean count", eb.Prior("Gamma", 1, 0.01))
    blueprint = Blueprint("Step", series, {"level": level})
    for word in ("first", "second"):
        reporter = Reporter(
            headlines=lambda _, word=word: [f"The {word} headline."],
            checks=lambda _, word=word: [(f"The {word} doubt.", "")],
            sections=lambda _, word=word: [Section(f"The {word} section", ["Text."])],
            tables={f"The {word} table": lambda _: pd.DataFrame({"a": [1]})},
        )
        blueprint.reporters.append(reporter)
    with start_model(blueprint) as model:
        factor = np.where(series.dates >= pd.Timestamp(jump or "2100"), 10.0, 1.0)
        expected = declare("level", level) * as_data(factor)
        observation.observe(series, expected, observation.poisson())
    return model


@factory
def undeclared_jump(counts, *, jump=None):
    return stepped(counts, jump)


@factory(dated=("jump",), loo=False)
def dated_jump(counts, *, jump=None):
    return stepped(counts, jump)


@factory(foreseen=("jump",))
def foreseen_jump(counts, *, jump=None):
    return stepped(counts, jump)


def median_after_the_origin(build):
    result = eb.backtest(
        COUNTS, build, origins=[ORIGIN], options={"jump": JUMP}, fit_options=QUICK, seed=1
    )
    return result.forecasts["q0.5"].iloc[0]


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize(("build", "median"), [(dated_jump, 10), (foreseen_jump, 100)])
def test_a_backtest_keeps_a_later_date_only_if_it_is_foreseen(build, median):
    assert median_after_the_origin(build) == pytest.approx(median, rel=0.15)


def test_an_undeclared_date_does_not_leak_the_future():
    with pytest.warns(eb.EpibayesWarning) as caught:
        assert median_after_the_origin(undeclared_jump) == pytest.approx(10, rel=0.15)
    assert any("jump loses its dates" in str(item.message) for item in caught)


def test_loo_asks_the_factory():
    def both(build):
        jumps = {"right": JUMP, "late": "2021-01-23"}
        return {n: eb.fit(build(COUNTS, jump=j), seed=1, **QUICK) for n, j in jumps.items()}

    with pytest.raises(eb.OptionError, match="LOO is not valid"):
        eb.compare_models(both(dated_jump))
    with pytest.warns(eb.EpibayesWarning, match="unreliable for 'late'"):
        assert eb.compare_models(both(foreseen_jump)).index[0] == "right"


def test_every_reporter_is_heard(tmp_path):
    fit = eb.fit(foreseen_jump(COUNTS, jump=JUMP), seed=1, **QUICK)
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for kind in ("headline", "doubt", "table", "section"):
        assert 0 < page.index(f"The first {kind}") < page.index(f"The second {kind}")
    assert not fit.diagnose().ok


@pytest.mark.parametrize(
    ("traits", "cause"),
    [
        ({"dated": ("jumps",)}, "Did you mean 'jump'"),
        ({"pooling": ("by", "region")}, "Unknown option among the traits 'by'"),
        ({"regions": "both"}, "Choose from: each, all"),
    ],
)
def test_a_slip_in_the_traits_is_named(traits, cause):
    with pytest.raises(eb.OptionError, match=cause):
        factory(**traits)(lambda counts, *, jump=None: pm.Model())


def test_a_workflow_names_the_models_that_have_its_trait():
    with pytest.raises(eb.OptionError, match="Choose from: sirh"):
        eb.rolling(COUNTS, dated_jump)
