"""Bayesian epidemic models on PyMC that say when a fit should not be trusted."""

from typing import Any

from epibayes import lazy as _lazy
from epibayes.files import shelter_caches as _shelter_caches
from epibayes.version import __version__ as __version__

# Each public name, and the module that holds it
_HOMES = {
    "read_counts": "data.reading",
    "read_regions": "data.reading",
    "read_vintages": "data.reading",
    "example": "data.examples",
    "Compartments": "dynamics.compartments",
    "Delay": "dynamics.delays",
    "gillespie": "dynamics.gillespie",
    "models": "models",
    "Prior": "models.priors",
    "MetropolisHastings": "samplers.metropolis",
    "proposals": "samplers.proposals",
    "fit": "fitting",
    "Fit": "fitting",
    "load": "fitting",
    "plot_prior": "fitting.prior",
    "compare_samplers": "workflows.comparison",
    "rolling": "workflows.rolling_updates",
    "policy_effects": "workflows.policy_effects",
    "simulate": "workflows.filtering",
    "particle_filter": "workflows.filtering",
    "if2": "workflows.searches",
    "profile_likelihood": "workflows.profiles",
    "ParticleMetropolis": "samplers.particle_metropolis",
    "calibrate": "workflows.calibration",
    "fit_regions": "workflows.regions",
    "forecast_quantiles": "workflows.forecasting",
    "write_hub_file": "workflows.hub",
    "backtest": "workflows.backtests",
    "compare_models": "workflows.loo",
    "run_study": "workflows.studies",
    "study_data": "workflows.studies",
    "EpibayesError": "errors",
    "DataError": "errors",
    "OptionError": "errors",
    "SamplingError": "errors",
    "EpibayesWarning": "errors",
}
__all__ = list(_HOMES)

_shelter_caches()


def __getattr__(name: str) -> Any:
    return _lazy.resolve(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
