"""Fitting one model: `fit`, the `Fit` that it returns, and `load`."""

from epibayes.fitting.result import Fit, load
from epibayes.fitting.running import fit

__all__ = ["Fit", "fit", "load"]
