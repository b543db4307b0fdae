"""Delays in whole days, known or with priors on their parameters."""

from epibayes.dynamics.delays.delay import Delay, as_delay, generation_weights
from epibayes.dynamics.delays.parts import FAMILIES, MOST_DAYS, PRESETS, trimmed

__all__ = ["FAMILIES", "MOST_DAYS", "PRESETS", "Delay", "as_delay", "generation_weights", "trimmed"]
