"""Model factories. Each takes counts and keywords, and returns a ``pymc.Model``."""

# The files' names begin with an underscore so that a factory does not hide its own module.
from epibayes.models._compartmental import compartmental
from epibayes.models._ode_sir import ode_sir
from epibayes.models._sirh import sirh

__all__ = [
    "compartmental",
    "ode_sir",
    "sirh",
]
