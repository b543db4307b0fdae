"""Bayesian epidemic models on PyMC."""

from epibayes.version import __version__

__all__ = ["__version__"]
