"""A quick normal approximation to one region's renewal model, for the samplers' coordinates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy import optimize, special

from epibayes.compiling.interpreter import Steps
from epibayes.dynamics.noise import stray_probability
from epibayes.models._renewal.design import Design
from epibayes.models._renewal.effects import effect_names
from epibayes.models.components.irregular import stray_chance
from epibayes.models.components.reporting import Reporting, observed_totals
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior

# The counts hardly inform an axis on which they have under this share of the prior's precision.
_WEAK = 0.3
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
        Columns along which the likelihood of the steps is diagonal, and their prior isotropic.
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
    weekdays : dict
        For each variable of weekday contrasts, their means and their variances.
    slopes, spreads : dict
        For each variable on its working scale, the slopes of the observed values' log means, and
        its prior sds.
    weights : numpy.ndarray
        The precision of the log of each observed value.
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
    weekdays: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    spreads: dict[str, np.ndarray]
    weights: np.ndarray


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


def _axes(information: np.ndarray, sds: np.ndarray, localised: bool) -> tuple[Any, np.ndarray]:
    """Return the likelihood's precisions, and axes on which it and the prior are both diagonal.

    With `localised`, the axes that the counts hardly inform are turned so that each holds
    neighbouring steps. It can then follow their local scale.
    """
    precision, axes = np.linalg.eigh(information * np.outer(sds, sds))
    if localised:
        weak = precision < _WEAK
        turn = np.linalg.eigh(axes[:, weak].T * np.arange(len(sds)) @ axes[:, weak])[1]
        axes[:, weak], precision[weak] = axes[:, weak] @ turn, precision[weak] @ turn**2
    size = np.exp(np.log(sds).mean())  # taken out, so that the axes keep volumes
    return precision / size**2, sds[:, None] / size * axes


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
        of_delays = [name for delay in design.uncertain for name in delay.parameters]
        sizes |= dict.fromkeys(of_delays, 1)
        ends = np.cumsum([0, *sizes.values()])
        self.parts = {name: slice(*ends[i : i + 2]) for i, name in enumerate(sizes)}
        self.centre, self.spread = np.zeros(ends[-1]), np.ones(ends[-1])
        for name in list(sizes)[1:]:
            if name.startswith("weekday"):
                sd = parameters[name.replace("contrasts", "sd", 1)]
                self.spread[self.parts[name]] = sd.typical
                continue
            own = [name] if name in parameters else effect_names(design.regressors.names).values()
            each = (parameters[key].quantile([0.16, 0.5, 0.84]) for key in own)
            levels = np.array([np.broadcast_to(quantiles, 3) for quantiles in each]).T
            low, middle, high = np.log(levels) if is_logged(name) else levels
            self.centre[self.parts[name]] = middle
            # A delay stays at its prior's median, and the walk learns only how to lean on it.
            width = 0 if name in of_delays else high - low
            self.spread[self.parts[name]] = np.maximum(width / 2, 1e-6)

        position = pt.vector()
        value = {name: position[part] for name, part in self.parts.items()}
        value |= {name: pt.exp(item) for name, item in value.items() if is_logged(name)}
        value |= {name: item[0] for name, item in value.items() if name.startswith("ascert")}
        value |= {name: value[name][0] for name in of_delays}
        expected = design.expected(design.course(design.log_r(value), value), value)
        totals = [observed_totals(source.counts) for source in design.sources]
        means = [band @ mean for mean, (band, _, _) in zip(expected, totals, strict=True)]
        rows = pt.matrix()
        self._program = Steps([rows], vectorize_graph(means, {position: rows}))
        self.counts = np.concatenate([values for _, values, _ in totals])
        self.source = np.repeat(np.arange(len(totals)), [len(values) for _, values, _ in totals])
        self.stray = np.concatenate([self._stray_chances(source) for source in design.sources])
        self._widened = design.sources[0].habits[0].dispersion
        # Of walk_sd, then of the local scales
        self._logs = np.zeros(1 + design.walk.scale_basis.shape[1])
        self._logs[0] = np.log(parameters["walk_sd"].typical)

    def _stray_chances(self, source: Reporting) -> np.ndarray:
        share = self.parameters.get(f"stray_share{source.suffix}")
        return stray_chance(share.typical if share else 0.0, source.disturbed)

    def _likelihood(self, mean: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each count's log likelihood, and the chance that it is not stray."""
        y, k = self.counts, self._widened(k)
        usual = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        usual += y * np.log(mean / k) - (y + k) * np.log1p(mean / k) + np.log1p(-self.stray)
        either = np.logaddexp(usual, np.log(self.stray * stray_probability(y, mean)))
        return either, np.exp(usual - either)

    def _log_means(self, positions: np.ndarray) -> np.ndarray:
        return np.log(np.hstack(self._program(np.atleast_2d(positions))) + 1e-12)

    def _cost(self, position: np.ndarray, k: np.ndarray, rough: bool) -> float:
        log_mean, y = self._log_means(position)[0], self.counts
        if rough:
            misfit = (np.log(y + 0.5) - log_mean) ** 2 / (1 / (y + 0.5) + 1 / self._widened(k)) / 2
            misfit *= 1 - self.stray
        else:
            misfit = -self._likelihood(np.exp(log_mean), k)[0]
        return float(misfit.sum() + np.sum(((position - self.centre) / self.spread) ** 2) / 2)

    def _dispersions(self, mean: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """Return each source's k, allowing for the residuals that the fit has used up."""
        found = []
        for i, source in enumerate(self.design.sources):
            own, parameter = self.source == i, self.parameters[f"k{source.suffix}"]
            ks = np.geomspace(parameter.quantile(1e-3), parameter.quantile(0.999), 60)[:, None]
            fit = self._likelihood(mean, ks)[0][:, own]
            fit += leverage[own] * np.log(1 / mean[own] + 1 / ks) / 2
            found.append(ks[np.argmax(fit.sum(axis=1) + _log_prior(parameter, ks[:, 0])), 0])
        return np.array(found)[self.source]

    def _tune_walk(self, information: np.ndarray, pull: np.ndarray) -> None:
        """Give the steps the sds under which the linearised counts are most likely."""
        walk, steps, parameter = self.design.walk, self.parts["walk"], self.parameters["walk_sd"]
        basis = np.c_[np.ones(walk.steps), walk.scale_basis]
        scale = walk.step_scale * np.exp(walk.scale_offset)

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            self.spread[steps] = scale * np.exp(basis @ logs)
            whitened = np.eye(len(pull)) + information * np.outer(self.spread, self.spread)
            covariance = np.linalg.inv(whitened)
            mean = covariance @ (self.spread * pull)
            misfit = (np.linalg.slogdet(whitened)[1] - mean @ (self.spread * pull)) / 2
            slopes = (1 - mean**2 - np.diag(covariance))[steps] @ basis
            prior = _log_prior(parameter, np.exp(logs[0] + np.array([0, 1e-4]))) * np.ones(2)
            slopes += np.r_[(prior[0] - prior[1]) / 1e-4, logs[1:]]
            return misfit - prior[0] + logs[1:] @ logs[1:] / 2, slopes

        limits = np.log(parameter.quantile([0.01, 0.9999]) * np.ones(2))
        bounds = [limits, *[(-4, 4)] * (basis.shape[1] - 1)]
        found = optimize.minimize(
            cost, self._logs, jac=True, bounds=bounds, options={"maxiter": 12}
        )
        self._logs = found.x
        self.spread[steps] = scale * np.exp(basis @ found.x)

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
            weight = 1 / (1 / (y + 0.5 if rough else mean) + 1 / self._widened(k))
            weight *= 1 - self.stray if rough else self._likelihood(mean, k)[1] + 1e-9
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
                self._tune_walk(information, pull)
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
        precision, axes = _axes(
            information[walk, walk], self.spread[walk], self.design.walk.local_scale
        )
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
            weekdays={
                name: np.array([position[part], variance[part]])
                for name, part in self.parts.items()
                if name.startswith("weekday")
            },
            slopes={name: slopes[:, part] for name, part in self.parts.items()},
            spreads={name: self.spread[part] for name, part in self.parts.items()},
            weights=weight,
        )
