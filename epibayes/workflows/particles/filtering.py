"""A stochastic model at given parameters: its simulations, its likelihood and its hidden states."""

import functools
from dataclasses import dataclass
from typing import Any

import loky
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from epibayes.data.counts import DATE
from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.dynamics.compartments import GROUP
from epibayes.dynamics.particles.particle_filter import Score, new_seeds, score
from epibayes.dynamics.particles.paths import (
    carried_on,
    filtered_states,
    last_states,
    name_paths,
    simulated,
)
from epibayes.dynamics.particles.system import ParticleSystem
from epibayes.dynamics.process import Process
from epibayes.errors import SamplingError, check_whole, renamed, warn
from epibayes.models.blueprint import chosen_stream
from epibayes.models.components.autoregression import Benchmark
from epibayes.models.components.flows.process_values import as_dataset, benchmark_of, counted_names
from epibayes.report import Finding, Result, Verdict, panels, particle_figures
from epibayes.workflows.particles.parameter_values import (
    Given,
    exact_values,
    particle_model,
    scattered_values,
)

MOST_PARTICLES = 10_000_000
# Below this many effective particles, a date's likelihood rests on a few lucky ones.
_THIN_ESS = 10


def generator(seed: int | None) -> np.random.Generator:
    """Check a seed, and return its random generator."""
    return np.random.default_rng(None if seed is None else check_whole("seed", seed, lower=0))


def _by_path(process: Process, named: dict[str, np.ndarray]) -> xr.Dataset:
    paths = np.arange(len(next(iter(named.values()))))
    return as_dataset(process, named, path=paths).drop_vars("path")


def simulate(
    model: pm.Model, parameters: Given = None, *, paths: int = 200, seed: int | None = None
) -> xr.Dataset:
    """Simulate a stochastic model from its start, without looking at the counts.

    Parameters
    ----------
    model : pymc.Model
        Built with ``process="stochastic"``.
    parameters : mapping, optional
        A number for each parameter. Those left out are drawn from their priors for each path, so
        with none this is a prior predictive check.
    paths : int
    seed : int, optional

    Returns
    -------
    xarray.Dataset
        By ``path``, any ``group``, and ``date``, in people: the ``counts``, their ``expected``
        values, each state at the end of the interval, and each flow's sum over it. Several series
        and walks have the names that they have in a fit, as ``counts_deaths`` and ``beta_t``.
    """
    model = particle_model(model, "simulate")
    process, rng = model.blueprint.process, generator(seed)
    levels = rng.uniform(size=(check_whole("paths", paths, upper=10**6), len(process.labels)))
    values = scattered_values(model, parameters, "parameters", levels)
    drawn = simulated(process, values, rng)
    if np.isnan(drawn[process.rest]).all():
        raise SamplingError("The starting states hold more people than the population.")
    return _by_path(process, drawn)


@dataclass(frozen=True, repr=False, eq=False)
class Filtered(Result):
    """What `particle_filter` found.

    Attributes
    ----------
    log_likelihood, standard_error : float
        The log of the filters' mean likelihood, and its Monte Carlo error.
    by_date : pandas.DataFrame
        The ``count``, its ``log_likelihood`` given the earlier counts (these sum to the total),
        the same under the ``benchmark``, and the filters' mean ``ess``. With several series or
        groups, the count is the first series' total and the log-likelihoods are those of all.
    benchmark : Benchmark
        A negative binomial autoregression on each series and group; see its ``log_likelihood``.
    failure : str or None
        When and why every particle died, if that happened in every filter.
    particles : int
    """

    _TITLE, _SUMMARY_FILE = "Particle filter", "filter.csv"
    log_likelihood: float
    standard_error: float
    by_date: pd.DataFrame
    benchmark: Benchmark
    failure: str | None
    particles: int
    _process: Process
    _values: np.ndarray
    _seed: int
    _cores: int

    def _again(self, history: bool = False) -> ParticleSystem:
        """Begin again the filter that had the highest likelihood, which its seed fixes."""
        rng = np.random.default_rng(self._seed)
        return ParticleSystem(self._process, self._values, self.particles, rng, history=history)

    def _finished(self, history: bool = False) -> ParticleSystem:
        if self.failure:
            raise SamplingError(self.failure)
        system = self._again(history)
        system.advance(cores=self._cores)
        return system

    @functools.cached_property
    def states(self) -> pd.DataFrame:
        """Each state and flow, in people, and what varies, given the counts up to each date.

        The columns have two levels: the name, and ``mean``, ``q2.5``, ``q50`` and ``q97.5``. Where
        there are groups, ``I`` is the total and ``I[0-19]`` that of one group.
        """
        names, dated = filtered_states(self._again(), self._values, self._cores)
        levels = [0.025, 0.5, 0.975]
        rows = [np.ravel([v.mean(axis=1), *np.quantile(v, levels, axis=1)], "F") for v in dated]
        columns = pd.MultiIndex.from_product([names, ["mean", "q2.5", "q50", "q97.5"]])
        dates = self.by_date.index
        return pd.DataFrame(rows, dates[: len(rows)], columns, dtype=float).reindex(dates)

    def paths(self, count: int = 100, *, seed: int | None = None) -> xr.Dataset:
        """Draw whole histories given all the counts, as `simulate` lays them out.

        This holds every particle of every date in memory. The histories share their early parts.
        """
        rng = generator(self._seed if seed is None else seed).spawn(1)[0]
        chosen = rng.integers(self.particles, size=check_whole("count", count))
        paths = self._finished(history=True).paths(chosen)
        return _by_path(self._process, name_paths(self._process, paths, self._values, rng))

    def forecast(
        self,
        intervals: int,
        *,
        stream: str | None = None,
        paths: int = 1000,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Draw counts, by path, any group and date, from the filtered last state on.

        The parameters stay as given, so their uncertainty is not in the result. `stream` is one of
        several series, as "deaths" or "counts_deaths"; the first by default.
        """
        rng, process = generator(self._seed if seed is None else seed).spawn(1)[0], self._process
        intervals = check_whole("The length of a forecast", intervals, upper=MAX_INTERVALS_AHEAD)
        name = chosen_stream(stream, names := counted_names(process))
        chosen = rng.integers(self.particles, size=check_whole("paths", paths))
        values = np.tile(self._values, (len(chosen), 1))
        if process.has_memory:
            past = name_paths(process, self._finished(history=True).paths(chosen), values, rng)
        else:
            past = last_states(self._finished(), chosen)
        named = carried_on(process, values, past, intervals, rng)
        own = process.series[names.index(name)]
        groups = {GROUP: list(process.compartments.groups)} if own.by_group else {}
        dates = own.counts[0].extended(gain := named[name].shape[-1]).dates[-gain:]
        return xr.DataArray(named[name], groups | {DATE: dates}, ["path", *groups, DATE], name)

    def drawings(self, states: bool = True) -> dict[str, panels.Drawing]:
        """Return the panels of `plot` by their descriptions."""
        figures, table = particle_figures, self.by_date
        # Another series may have counts where the first has none.
        table = table.assign(count=table["count"].mask(table["benchmark"] != 0, 0))
        found: dict[str, panels.Drawing] = {
            "Effective sample size": lambda axes: figures.draw_ess(axes, table, self.particles),
            "Log-likelihood by date": lambda axes: figures.draw_log_likelihoods(axes, table),
        }
        for name in self._process.compartments.states if states else ():
            found[name] = functools.partial(figures.draw_filtered, states=self.states, name=name)
        for name in self._process.varying if states else ():
            found[f"{name}_t"] = functools.partial(self._draw_walk, name=f"{name}_t")
        return found

    def _draw_walk(self, axes: Any, name: str) -> None:
        particle_figures.draw_filtered(axes, self.states, name)
        axes.set_ylabel("")

    def plot(self, states: bool = True) -> Any:
        """Return a figure of the ESS and the log-likelihood by date, and of the filtered states."""
        return panels.grid(list(self.drawings(states).values()))

    def summary(self) -> pd.DataFrame:
        """Return `by_date`."""
        return self.by_date

    def diagnose(self) -> Verdict:
        """Say whether the particles lived, and how the model compares with the benchmark."""
        error = f" ± {self.standard_error:.2f}" if self.standard_error >= 0 else ""
        text = self.failure or f"The log-likelihood is {self.log_likelihood:,.2f}{error}."
        found = [Finding("filter", "fail" if self.failure else "ok", "sampler", text)]
        thin = int((self.by_date["ess"] < min(_THIN_ESS, self.particles / 10)).sum())
        if thin and not self.failure:
            text = (
                f"On {thin:,} of {len(self.by_date):,} dates fewer than {_THIN_ESS} particles were "
                "effective, so the estimate may be too low by more than its error."
            )
            found.append(Finding("ess", "caution", "sampler", text, "Use more particles."))
        return Verdict.of([*found, self.benchmark.finding(self.log_likelihood)])

    def _lines(self) -> list[str]:
        return [finding.text for finding in self.diagnose().findings]

    def _cell(self) -> list[Any]:
        return [self._lines()]


def particle_filter(
    model: pm.Model,
    parameters: Given = None,
    *,
    particles: int = 1000,
    replicates: int = 10,
    workers: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
) -> Filtered:
    """Estimate a stochastic model's log-likelihood with bootstrap particle filters.

    Parameters
    ----------
    model : pymc.Model
        Built with ``process="stochastic"``.
    parameters : mapping
        A number for each parameter that the model does not fix. One with several periods or
        groups takes one for all, or one for each of ``beta[0]``, ``beta[1]`` and so on.
    particles : int
        Particles in each filter.
    replicates : int
        Independent filters. Their spread gives the standard error.
    seed : int, optional
        The result depends on this alone, whatever `workers` is.
    workers, cores : int, optional
        Threads that share the particles; one a core by default.

    Returns
    -------
    Filtered
        If every particle dies, its log-likelihood is -inf, and a warning gives the date and cause.
    """
    model = particle_model(model, "particle_filter")
    process = model.blueprint.process
    values = exact_values(model, parameters, "parameters")
    particles = check_whole("particles", particles, upper=MOST_PARTICLES)
    cores = renamed("workers", workers, "cores", cores)
    cores = loky.cpu_count() if cores is None else check_whole("cores", cores)
    seeds = new_seeds(generator(seed), check_whole("replicates", replicates, upper=10**5))
    found = score(process, values, particles, seeds, cores)
    if found.failure or found.fault:
        dropped = f"Some particles were dropped as impossible: {found.fault}."
        warn(found.failure or dropped)

    counts, benchmark = process.counts, benchmark_of(process)
    columns = {
        "count": pd.DataFrame([each.values for each in process.series[0].counts])
        .sum(min_count=1)
        .to_numpy(),
        "log_likelihood": _pooled(found),
        "benchmark": benchmark.by_date,
        "ess": pd.DataFrame(found.ess).mean().to_numpy(),
    }
    lived, totals = np.isfinite(found.by_date).sum(axis=1), np.nansum(found.by_date, axis=1)
    table, best = pd.DataFrame(columns, index=counts.dates), seeds[np.lexsort([totals, lived])[-1]]
    public = found.log_likelihood, found.standard_error, table, benchmark, found.failure, particles
    return Filtered(*public, process, values, best, cores)


def _pooled(found: Score) -> np.ndarray:
    """Split the pooled log-likelihood by date."""
    running = np.where(np.isnan(found.by_date), -np.inf, found.by_date).cumsum(axis=1)
    with np.errstate(invalid="ignore"):
        return np.diff(logsumexp(running, axis=0) - np.log(len(running)), prepend=0)
