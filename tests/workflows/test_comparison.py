import pytest

import epibayes as eb
from epibayes.workflows.comparison import Comparison


def test_nuts_and_adaptive_metropolis_agree(school):
    comparison = eb.compare_samplers(school, seed=1)
    table = comparison.table
    assert list(table.index) == ["nuts", "metropolis"]
    assert comparison.agree
    assert (table["r_hat"] <= 1.01).all()
    assert table.loc["metropolis", "acceptance"] == pytest.approx(0.25, abs=0.05)
    assert len(comparison.plot().axes) == 9


def test_another_posterior_is_told_apart(school_fit):
    other = school_fit.refit(eb.example("boarding_school"), population=820)
    comparison = Comparison({"nuts": school_fit, "other": other})
    assert not comparison.agree
    assert "differ by" in str(comparison)


def test_a_sampler_that_has_not_converged_is_not_said_to_agree(nyc):
    comparison = eb.compare_samplers(nyc, ["nuts", "paper"], seed=1, draws=500, thin=10)
    assert comparison.agreement["outcome"].tolist() == ["not converged"]
    assert "Do not trust paper" in str(comparison)
