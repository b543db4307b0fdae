"""Model factories. Each takes counts and keywords, and returns a ``pymc.Model``."""

from typing import Any

from epibayes import lazy

__all__ = [
    "compartmental",
    "death_deconvolution",
    "delayed_deaths_sir",
    "ode_sir",
    "poisson_sir",
    "pooled_trend",
    "renewal",
    "seapird",
    "seireir",
    "sirh",
]


def __getattr__(name: str) -> Any:
    # The files' names begin with an underscore so that a factory does not hide its own module.
    return lazy.resolve(__name__, {factory: f"_{factory}" for factory in __all__}, name)


def __dir__() -> list[str]:
    return __all__
