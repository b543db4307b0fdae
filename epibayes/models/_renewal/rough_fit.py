"""A quick normal approximation to one region's renewal model, for the samplers' coordinates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy import linalg, optimize, stats

from epibayes.compiling.interpreter import Program
from epibayes.models._renewal.design import Design
from epibayes.models.components.reporting import observed_totals
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior

_ROUNDS, _ROUGH_ROUNDS, _TUNING_ROUNDS = 25, 5, (4, 6, 8)


class Conditional(NamedTuple):
    """A linear function of other parameters, and a precision.

    The function is `base` less each matrix in `leans` times that parameter on its working scale.
    """

    base: np.ndarray
    leans: dict[str, np.ndarray]
    precision: np.ndarray


class Linearised(NamedTuple):
    """One region's model near its best fit.

    Attributes
    ----------
    axes : numpy.ndarray
        Orthonormal columns, along which the likelihood of the steps is diagonal.
    walk : Conditional
        On each axis, the likelihood's mean times its precision, and that precision.
    initial_r : Conditional or None
        The mean and the precision of the log of ``initial_R``, if it comes after the walk.
    noise : list of tuple
        For each source: its share of the information, the Poisson variance of a typical log
        count, and 1/k.
    log_level : float
        The log of the fitted ``initial_infections``. The rest allows for any value of it.
    level_weights : list of numpy.ndarray
        For each source, weights on the means of its observed values. They give a sum that is 1
        at the fit, and is what the counts say most surely about the level.
    level_gain : float
        How far `log_level` must fall to undo a unit rise in the log of that sum.
    effect_precision, effect_pull : numpy.ndarray
        The likelihood's precision for each effect by itself, and that times its mean.
    """

    axes: np.ndarray
    walk: Conditional
    initial_r: Conditional | None
    noise: list[tuple[float, float, float]]
    log_level: float
    level_weights: list[np.ndarray]
    level_gain: float
    effect_precision: np.ndarray
    effect_pull: np.ndarray


def is_logged(name: str) -> bool:
    """Tell whether a parameter's working scale is its log."""
    return name.startswith(("initial", "ascertainment"))


def follows_walk(parameters: Mapping[str, Parameter]) -> bool:
    """Tell whether ``initial_R`` can take any value that the walk calls for."""
    prior = parameters["initial_R"].prior
    return isinstance(prior, Prior) and prior.bounds(lower=0) == (0, np.inf)


def _log_prior(parameter: Parameter, value: Any) -> Any:
    """Return the prior's log density on the log scale; 0 for a fixed parameter."""
    prior = parameter.prior
    return np.log(value) + prior.uncut.logpdf(value) if isinstance(prior, Prior) else 0.0


class RoughFit:
    """Fisher scoring for one region at a time, with normal stand-ins for the priors."""

    def __init__(self, design: Design, parameters: Mapping[str, Parameter]) -> None:
        self.design, self.parameters = design, parameters
        sizes = {"walk": design.walk.steps, "initial_R": 1, "initial_infections": 1}
        if design.regressors.names:
            sizes["effect"] = len(design.regressors.names)
        for source in design.sources:
            sizes[f"ascertainment{source.suffix}"] = 1
            if source.weekdays:
                sizes[f"weekday_contrasts{source.suffix}"] = 6
        ends = np.cumsum([0, *sizes.values()])
        self.parts = {name: slice(*ends[i : i + 2]) for i, name in enumerate(sizes)}
        self.centre, self.spread = np.zeros(ends[-1]), np.ones(ends[-1])
        for name in list(sizes)[1:]:
            if name.startswith("weekday"):
                sd = parameters[name.replace("contrasts", "sd", 1)]
                self.spread[self.parts[name]] = sd.typical
                continue
            levels = np.broadcast_to(parameters[name].quantile([0.16, 0.5, 0.84]), 3)
            low, middle, high = np.log(levels) if is_logged(name) else levels
            self.centre[self.parts[name]] = middle
            self.spread[self.parts[name]] = max((high - low) / 2, 1e-6)

        position = pt.vector()
        value = {name: position[part] for name, part in self.parts.items()}
        value |= {name: pt.exp(item) for name, item in value.items() if is_logged(name)}
        value |= {name: item[0] for name, item in value.items() if name.startswith("ascert")}
        infections = design.infections(design.log_r(value), value)[0]
        totals = [observed_totals(source.counts) for source in design.sources]
        means = [
            band @ source.expected(infections, design.span, value)
            for source, (band, _, _) in zip(design.sources, totals, strict=True)
        ]
        rows = pt.matrix()
        self._program = Program([rows], vectorize_graph(means, {position: rows}))
        self.counts = np.concatenate([values for _, values, _ in totals])
        self.source = np.repeat(np.arange(len(totals)), [len(values) for _, values, _ in totals])

    def _log_means(self, positions: np.ndarray) -> np.ndarray:
        return np.log(np.hstack(self._program(np.atleast_2d(positions))) + 1e-12)

    def _cost(self, position: np.ndarray, k: np.ndarray, rough: bool) -> float:
        log_mean, y = self._log_means(position)[0], self.counts
        if rough:
            misfit = (np.log(y + 0.5) - log_mean) ** 2 / (1 / (y + 0.5) + 1 / k) / 2
        else:
            misfit = (y + k) * np.log(np.exp(log_mean) + k) - y * log_mean
        return float(misfit.sum() + np.sum(((position - self.centre) / self.spread) ** 2) / 2)

    def _dispersions(self, mean: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """Return each source's k, allowing for the residuals that the fit has used up."""
        found = []
        for i, source in enumerate(self.design.sources):
            own, parameter = self.source == i, self.parameters[f"k{source.suffix}"]
            ks = np.geomspace(parameter.quantile(1e-3), parameter.quantile(0.999), 60)[:, None]
            fit = stats.nbinom.logpmf(self.counts[own], ks, ks / (ks + mean[own]))
            fit += leverage[own] * np.log(1 / mean[own] + 1 / ks) / 2
            found.append(ks[np.argmax(fit.sum(axis=1) + _log_prior(parameter, ks[:, 0])), 0])
        return np.array(found)[self.source]

    def _walk_sd(self, information: np.ndarray, pull: np.ndarray) -> float:
        """Return the ``walk_sd`` under which the linearised counts are most likely."""
        parameter = self.parameters["walk_sd"]
        if not parameter.is_free:
            return parameter.typical

        def cost(log_sd: float) -> float:
            spread = self.spread.copy()
            spread[self.parts["walk"]] = np.exp(log_sd) * self.design.walk.step_scale
            whitened = np.eye(len(spread)) + information * np.outer(spread, spread)
            factor = np.linalg.cholesky(whitened)
            explained = linalg.solve_triangular(factor, spread * pull, lower=True)
            prior = _log_prior(parameter, np.exp(log_sd))
            return np.log(np.diag(factor)).sum() - explained @ explained / 2 - prior

        limits = np.log(parameter.quantile([0.01, 0.9999]))
        return np.exp(optimize.minimize_scalar(cost, bounds=limits, options={"xatol": 0.05}).x)

    def run(self) -> Linearised:
        """Fit, and linearise there."""
        walk, y = self.parts["walk"], self.counts
        self.spread[walk] = self.parameters["walk_sd"].typical * self.design.walk.step_scale
        position, k = self.centre.copy(), np.full(len(y), 10.0)
        position[self.parts["initial_R"]] = 0  # level counts, however long the series
        for turn in range(_ROUNDS):
            # Squared errors of the logs are nearly linear, so they find the way from afar.
            rough = turn < _ROUGH_ROUNDS
            nudged = self._log_means(position + 1e-6 * np.eye(len(position) + 1, len(position), -1))
            log_mean, slopes = nudged[0], (nudged[1:] - nudged[0]).T / 1e-6
            mean = np.exp(log_mean)
            weight = 1 / (1 / (y + 0.5 if rough else mean) + 1 / k)
            residual = np.log(y + 0.5) - log_mean if rough else y / mean - 1
            information = slopes.T @ (weight[:, None] * slopes)
            pull = slopes.T @ (weight * residual) + information @ (position - self.centre)
            covariance = np.linalg.inv(information + np.diag(self.spread**-2))
            step = self.centre + covariance @ pull - position
            settled = turn > _TUNING_ROUNDS[-1] + 1 and step @ information @ step < 0.1
            if settled or turn == _ROUNDS - 1:
                break
            now = self._cost(position, k, rough)
            trials = (position + step / 2**halvings for halvings in range(12))
            position = next((p for p in trials if self._cost(p, k, rough) < now), position)
            if turn in _TUNING_ROUNDS:
                leverage = weight * np.sum(slopes @ covariance * slopes, axis=1)
                k = self._dispersions(np.exp(self._log_means(position)[0]), leverage)
                self.spread[walk] = self._walk_sd(information, pull) * self.design.walk.step_scale
        return self._linearised(position, mean, slopes, weight, pull + information @ self.centre, k)

    def _linearised(
        self,
        position: np.ndarray,
        mean: np.ndarray,
        slopes: np.ndarray,
        weight: np.ndarray,
        pull: np.ndarray,
        k: np.ndarray,
    ) -> Linearised:
        information, weak = slopes.T @ (weight[:, None] * slopes), self.spread**-2
        effects = self.parts.get("effect", slice(0))
        variance = np.diag(np.linalg.inv(information + np.diag(weak)))
        others, eliminated = dict(self.parts), {}
        for name in ("initial_infections", "initial_R")[: 1 + follows_walk(self.parameters)]:
            # Integrate it out, and keep its normal given the parameters that are left.
            at = others.pop(name).start
            sure, linked = information[at, at] + weak[at], information[at]
            centre = (pull[at] + weak[at] * self.centre[at]) / sure
            leans = {other: linked[None, part] / sure for other, part in others.items()}
            eliminated[name] = Conditional(np.array([centre]), leans, np.array([sure]))
            pull = pull - linked * centre
            information = information - np.outer(linked, linked) / sure
        walk, level = others.pop("walk"), self.parts["initial_infections"].start
        precision, axes = np.linalg.eigh(information[walk, walk])
        leans = {name: axes.T @ information[walk, part] for name, part in others.items()}

        bearing = weight * np.maximum(slopes[:, level], 1e-9)
        noise, level_weights = [], []
        for i in range(len(self.design.sources)):
            own = self.source == i
            poisson = np.average(1 / mean[own], weights=weight[own])
            noise.append((weight[own].sum() / weight.sum(), poisson, 1 / k[own][0]))
            level_weights.append(bearing[own] / mean[own] / bearing.sum())
        return Linearised(
            axes=axes,
            walk=Conditional(axes.T @ pull[walk], leans, np.maximum(precision, 0)),
            initial_r=eliminated.get("initial_R"),
            noise=noise,
            log_level=position[level],
            level_weights=level_weights,
            level_gain=bearing.sum() / eliminated["initial_infections"].precision[0],
            effect_precision=np.maximum(1 / variance - weak, 0)[effects],
            effect_pull=(position / variance - weak * self.centre)[effects],
        )
