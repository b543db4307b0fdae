"""Fitting one model: `fit`, the `Fit` that it returns, and `load`."""

from epibayes.fitting.result import Fit, fit, load

__all__ = ["Fit", "fit", "load"]
