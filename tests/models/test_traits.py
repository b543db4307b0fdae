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
from epibayes.models.traits import Traits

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


@pytest.mark.parametrize(
    ("build", "median", "warned"),
    [(dated_jump, 10, False), (foreseen_jump, 100, False), (undeclared_jump, 100, True)],
)
def test_a_backtest_drops_a_later_date_or_says_that_it_has_not(build, median, warned, recwarn):
    assert median_after_the_origin(build) == pytest.approx(median, rel=0.15)
    assert any("jump may hold dates" in str(item.message) for item in recwarn) == warned


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form", [list, tuple, pd.Series, pd.to_datetime, lambda dates: np.array(dates, "datetime64[D]")]
)
def test_events_are_cut_in_any_container(form):
    options = {"change_points": form([ORIGIN, JUMP]), "population": 3000, "noise": "poisson"}
    known = Traits().known_at(pd.Timestamp(ORIGIN), options)
    assert [*map(pd.Timestamp, known["change_points"])] == [pd.Timestamp(ORIGIN)]
    assert Traits().known_at(5, {"change_points": np.array([5, 6])}) == {"change_points": [5]}


@pytest.mark.parametrize(
    "policies",
    [
        "policies.csv",
        {"schools": 20},
        pd.DataFrame({"policy": ["schools"], "start": [JUMP]}),
        pd.DataFrame({"policy": ["schools"], "date": [ORIGIN], "lifted": [JUMP]}),
    ],
)
def test_events_that_cannot_be_cut_get_a_warning(policies):
    with pytest.warns(eb.EpibayesWarning, match="policies may hold dates after an origin"):
        Traits().known_at(pd.Timestamp(ORIGIN), {"policies": policies})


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
