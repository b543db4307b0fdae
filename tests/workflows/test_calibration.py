"""Simulation-based calibration passes what is right and catches what is not."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest

import epibayes as eb
from epibayes.data.counts import as_counts
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, PaperSampler, Sampling, factory, start_model
from epibayes.models.parameters import Parameter, declare
from epibayes.samplers.proposals import LogNormalWalk


@dataclass(frozen=True)
class NoHastingsTerm(LogNormalWalk):
    @staticmethod
    def log_density(proposed, current, settings):
        return 0.0


@factory
def steady(counts, *, faulty=False):
    """Counts at one unknown rate, which they say little about."""
    rate = Parameter("counts a day", eb.Prior("Gamma", 2, 4))
    moves = {"rate": (NoHastingsTerm if faulty else LogNormalWalk, (1.0,))}
    paper = PaperSampler(moves, iterations=20_000, dropped=0.2, thin=20)
    series = as_counts(counts)
    with start_model(
        Blueprint("Steady", series, {"rate": rate}, sampling=Sampling(paper=paper))
    ) as model:
        observation.observe(series, declare("rate", rate) * np.ones(3), observation.poisson())
    return model


@pytest.mark.slow
def test_a_dropped_hastings_term_is_caught():
    run = {
        "sampler": "paper",
        "replicates": 60,
        "seed": 1,
        "workers": 1,
        "settings": {"searches": 0},
    }
    right, wrong = (
        eb.calibrate(steady, [1, 1, 1], faulty=faulty, **run) for faulty in (False, True)
    )
    assert right.ok
    assert not wrong.ok
    assert wrong.table.loc["rate", "mean_rank"] > 0.6  # without the term, draws come out too small
    assert "not uniform" in str(wrong)


@pytest.mark.slow
def test_ode_sir_under_nuts_from_the_command_line(run_cli, tmp_path):
    settings = ["--replicates", 20, "--seed", 1, "--workers", 1, "--draws", 200, "--tune", 300]
    code, _, said = run_cli("calibrate", "boarding_school", *settings)
    assert code == 0
    assert "In 20 replicates the ranks are consistent with uniform" in said
    assert (tmp_path / "calibration/ranks.csv").read_text().startswith("replicate,beta,gamma,phi")


def test_a_plain_function_is_a_factory_too():
    def own(counts):
        with pm.Model() as model:
            pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=pm.Data("data", np.array(counts)))
        return model

    assert eb.calibrate(
        own, [3, 5, 4], replicates=20, seed=1, workers=1, settings={"searches": 0}
    ).ok


def test_running_totals_are_refused():
    with pytest.raises(eb.OptionError, match='likelihood="daily"'):
        eb.calibrate("delayed_deaths_sir", eb.example("nyc_deaths"))
