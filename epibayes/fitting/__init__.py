"""Fitting one model: `fit`, the `Fit` that it returns, and `load`."""

from epibayes.fitting.entry_points import fit, load
from epibayes.fitting.result import Fit

__all__ = ["Fit", "fit", "load"]
