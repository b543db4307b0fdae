"""Coordinates in which the SIRH posterior is nearly normal.

Admissions j = N·phi·gamma·i and the rate of infection b = rho·gamma·s follow

    j' = (b − leaving)·j        b = b0·exp(−depletion·K)

where K is admissions so far, leaving = (1 + phi)·gamma and depletion = rho / (N·phi). So the counts
see five parameters through four numbers: j0, b0, leaving and depletion. Few counts fix only the
level and the growth rate of j.

What is taken from the counts here guides the geometry only, and leaves the posterior as it is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import Counts
from epibayes.models.parameters import Parameter, declare
from epibayes.models.transforms.joint import JointCoordinates
from epibayes.models.transforms.probit import Probit

_NAMES = ("gamma", "phi", "I0", "S0", "rho")


class SirhCoordinates:
    """The level and the growth rate of j, as a weighted line through the log counts sees them."""

    def __init__(self, counts: Counts, parameters: Mapping[str, Parameter], people: Any) -> None:
        self._parameters, self._people = parameters, people
        day = np.arange(len(counts))
        smooth = np.interp(day, counts.observed, counts.values[counts.observed]) + 0.5
        share = smooth / smooth.sum()
        self._slope = np.polyfit(day, np.log(smooth), 1, w=np.sqrt(share))[0]
        self._level = share @ np.log(smooth)
        self._in_level = 1 - np.cumsum(share)[:-1]
        in_slope = -np.cumsum(share * (day - share @ day))[:-1]
        self._in_slope = in_slope / in_slope.sum()
        self._so_far = np.cumsum(smooth)[:-1] - smooth[0] / 2

    def _left(self, weights: np.ndarray, depletion: Any) -> Any:
        return pt.sum(as_data(weights) * pt.exp(-depletion * as_data(self._so_far)))

    def _mean_left(self, depletion: Any) -> Any:
        """Return the mean of b / b0, as the slope weights the days."""
        return self._left(self._in_slope, depletion) + 1e-3

    def _rise(self, b0: Any, leaving: Any, depletion: Any) -> Any:
        """Return how far the level of log j lies above log j0."""
        return b0 * self._left(self._in_level, depletion) - leaving * as_data(self._in_level.sum())

    def declare(self) -> dict[str, Any]:
        """Declare the parameters, with the level in place of I0 and the growth rate for rho.

        As PyMC transforms they serve any prior, and ``pm.sample``. But a transform sees only the
        variables declared before it, so with large counts these leave a thin curve.
        """
        parameters, people = self._parameters, self._people
        gamma, phi = (declare(name, parameters[name]) for name in ("gamma", "phi"))
        leaving, depletion = (1 + phi) * gamma, as_data(parameters["rho"].typical) / (people * phi)
        # The mean of b is slope + leaving, bent so that it stays positive while counts fall.
        rising, falling = as_data(max(self._slope, 0.0)), as_data(min(self._slope, 0.0))
        b0 = (rising + leaving * pt.exp(falling / leaving)) / self._mean_left(depletion)
        rise = self._rise(b0, leaving, depletion)
        i = declare("I0", parameters["I0"], shift=pt.log(phi * gamma) + rise)
        s = declare("S0", parameters["S0"], below=1 - i)
        rho = declare("rho", parameters["rho"], shift=pt.log(gamma * s / b0))
        return {"rho": rho, "gamma": gamma, "phi": phi, "S0": s, "I0": i}

    def joint(self) -> JointCoordinates | None:
        """Return the four numbers that the counts see, and S0 + I0, which they do not.

        The mean of b and `leaving` enter by their difference, which is the growth rate, and the
        log of their product, so that both stay positive whether counts rise or fall. The result is
        None if a parameter is fixed, or has a bound within reach, at which NUTS would diverge.
        """
        parameters, people = self._parameters, self._people
        if not all(_is_open(name, parameters[name]) for name in _NAMES):
            return None
        typical = {name: parameters[name].typical for name in ("rho", "gamma", "phi")}
        probit, unit = Probit(), as_data(typical["gamma"])

        def backward(*coordinates: Any) -> tuple[list[Any], Any]:
            log_product, log_depletion, level, unrecovered, growth = coordinates
            depletion, total = pt.exp(log_depletion), probit.backward(unrecovered, 0, 1)
            turnover = pt.sqrt(growth**2 + 4 * pt.exp(log_product))
            leaving = unit * (turnover - growth) / 2
            b0 = unit * (turnover + growth) / 2 / self._mean_left(depletion)
            j0 = pt.exp(level - self._rise(b0, leaving, depletion))
            to_come = b0 / depletion  # N·phi·gamma·S0, as j0 is N·phi·gamma·I0
            i, s = total * j0 / (j0 + to_come), total * to_come / (j0 + to_come)
            admitting = j0 / (people * i)
            gamma = leaving - admitting
            phi, rho = admitting / gamma, b0 / (gamma * s)
            volume = leaving * phi * rho * s * i / (total * turnover)
            return [gamma, phi, i, s, rho], pt.log(volume) + probit.log_jac_det(unrecovered, 0, 1)

        def forward(gamma: Any, phi: Any, i: Any, s: Any, rho: Any) -> list[Any]:
            b0, leaving, depletion = rho * gamma * s, (1 + phi) * gamma, rho / (people * phi)
            mean_b = b0 * self._mean_left(depletion)
            return [
                pt.log(mean_b * leaving / unit**2),
                pt.log(depletion),
                pt.log(people * phi * gamma * i) + self._rise(b0, leaving, depletion),
                probit.forward(s + i, 0, 1),
                (mean_b - leaving) / unit,
            ]

        log_depletion = np.log(typical["rho"] / typical["phi"]) - np.log(people.get_value())
        start = (0.0, float(log_depletion), self._level, 1.0, self._slope / typical["gamma"])
        return JointCoordinates(_NAMES, backward, forward, start)


def _is_open(name: str, parameter: Parameter) -> bool:
    """Whether the coordinates' own bounds, 0 and S0 + I0 = 1, are the only ones that matter."""
    least, most = parameter.support
    if not parameter.is_free or least > 0:
        return False
    return most == 1 if name in ("S0", "I0") else parameter.quantile(1 - 1e-6) < most / 2
