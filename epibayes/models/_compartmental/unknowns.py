"""The parameters of a compartmental model: their priors, and which differ by group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epibayes.data.notes import listed
from epibayes.dynamics.compartments import GROUP, Compartments
from epibayes.dynamics.groups import for_each_group, stems_of
from epibayes.dynamics.process import Series, Terms
from epibayes.dynamics.rates import names_in, signed_names
from epibayes.errors import OptionError, check_choice, warn
from epibayes.models import observation
from epibayes.models.components.flows.labels import Axes, labels_of
from epibayes.models.components.flows.model import CONTRAST, CONTRAST_AXES
from epibayes.models.components.irregular import Habits
from epibayes.models.parameters import Parameter, with_priors
from epibayes.models.priors import Prior, as_prior, is_several_priors

_TAU = Parameter("variance of a count over its mean", Prior("LogNormal", 1, 1.5), nuisance=True)


@dataclass
class Unknowns:
    """The parameters, as they are gathered.

    One that has the same prior in every group is a vector. One whose priors differ becomes a
    scalar for each group, named as in ``s_0_19``.

    Attributes
    ----------
    system : Compartments
    priors : dict
        The user's. Each is taken out as it is used.
    by_group : list of str
        The names that have a value of their own in each group.
    """

    system: Compartments
    priors: dict[str, Any]
    by_group: list[str]
    defaults: dict[str, Parameter] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, Axes] = field(default_factory=dict)
    divisible: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, system: Compartments, priors: Any, by_group: Any) -> "Unknowns":
        """Check the form of these two options."""
        if not isinstance(priors, Mapping | None):
            raise OptionError(f"priors must map names to priors or numbers, not {priors!r}.")
        names = [by_group] if isinstance(by_group, str) else by_group or []
        if not isinstance(names, list | tuple):
            raise OptionError(f"by_group must be a list of parameters, not {by_group!r}.")
        if names and not system.groups:
            raise OptionError("by_group needs groups: declare them with Compartments(groups=).")
        return cls(system, dict(priors or {}), list(names))

    def add(self, name: str, parameter: Parameter, axes: Axes | None = None) -> list[str]:
        """Add a parameter that is the same in every group, and return its labels."""
        if name in self.defaults:
            raise OptionError(f"compartmental itself uses the name {name!r}; rename yours.")
        self.defaults[name], self.axes[name] = parameter, axes or {}
        if name in self.priors:
            self.chosen[name] = self.priors.pop(name)
        return labels_of(name, self.axes[name])

    def add_divisible(
        self, name: str, parameter: Parameter, periods: int = 0, sizes: Any = None
    ) -> tuple[Terms, ...]:
        """Add a parameter that may differ by group, and return its terms period by period.

        `sizes` are its upper bounds, by group.
        """
        groups, given = self.system.groups, self.priors.get(name, parameter.prior)
        by_period = {f"{name}_period": range(periods)} if periods else {}
        bounded = parameter if sizes is None else replace(parameter, upper=float(np.max(sizes)))
        self.divisible.append(name)
        if not groups or not (is_several_priors(given) or name in self.by_group):
            return tuple(self.add(name, bounded, by_period))
        each = [given] * len(groups)
        if is_several_priors(given):
            each = [
                as_prior(p, name) for p in for_each_group(given, groups, f"the priors of {name}")
            ]
        if all(prior == each[0] for prior in each):
            self.priors |= {} if each[0] is None else {name: each[0]}
            labels = self.add(name, bounded, {**by_period, GROUP: groups})
            return tuple(
                tuple(labels[i : i + len(groups)]) for i in range(0, len(labels), len(groups))
            )
        self.priors.pop(name, None)
        columns = []
        for at, (group, stem) in enumerate(stems_of(groups).items()):
            own = replace(parameter, meaning=f"{parameter.meaning}, in {group}", prior=each[at])
            own = own if sizes is None else replace(own, upper=sizes[at])
            columns.append(self.add(f"{name}_{stem}", own, by_period))
        return tuple(zip(*columns, strict=True))

    def add_rate(self, name: str, periods: int) -> tuple[Terms, ...]:
        """Add a parameter of the rates, which is cut at 0 unless either sign makes sense."""
        given = self.priors.get(name, 0.0)
        if self.system.groups and is_several_priors(given):
            each = for_each_group(given, self.system.groups, f"the priors of {name}")
        else:
            each = [given]
        priors = [as_prior(prior, name) for prior in each]
        least = min(p.arguments.get("lower", 0.0) if isinstance(p, Prior) else p for p in priors)
        signed = least < 0 or any(name in signed_names(tree) for tree in self.system.trees)
        pairs = zip(self.system.flow_names, self.system.trees, strict=True)
        flows = listed([flow for flow, tree in pairs if name in names_in(tree)], str, 3)
        parameter = Parameter(f"in the rate of {flows}", None, -math.inf if signed else 0.0)
        return self.add_divisible(name, parameter, periods)

    def add_initial(self, initial: Any, sizes: Any) -> dict[str, tuple[Terms, float]]:
        """Add the people in each state at the start."""
        if not isinstance(initial, Mapping):
            raise OptionError(
                f'initial must map states to people, as in {{"I": 1}}, not {initial!r}.'
            )
        (rest, *others), found = self.system.states, {}
        for state, people in initial.items():
            check_choice(f"state in initial ({rest} holds the rest)", state, others)
            if state == "R" and "R0" in self.priors and str(self.priors["R0"]) != str(people):
                warn(
                    'priors["R0"] is taken as the people in R at the start, in place of '
                    'initial["R"]. It is no prior on the reproduction number.'
                )
            self.priors.setdefault(name := f"{state}0", people)
            self.by_group = [name if item == state else item for item in self.by_group]
            parameter = Parameter(f"people in {state} at the start", None)
            found[state] = self.add_divisible(name, parameter, sizes=sizes)[0], 1.0
        return found

    def add_series(self, series: Series, habits: Habits) -> Series:
        """Add the parameters of one series, and return it with their terms."""
        suffix, is_binomial = series.suffix, series.noise == "binomial"
        prior = Prior("Uniform", 0, 1) if is_binomial else 1.0
        counted = Parameter("share that is counted", prior, upper=1)
        (reporting,) = self.add_divisible(f"reporting{suffix}", counted)
        if isinstance(series.dispersion, str):
            self.add(
                series.dispersion, _TAU if series.noise == "normal" else observation.DISPERSION
            )
        for name, parameter in habits.parameters.items():
            self.add(name + suffix, parameter)
        if series.weekdays:
            self.add(f"weekday_contrasts{suffix}", CONTRAST, CONTRAST_AXES)
        return series._replace(reporting=reporting)

    def parameters(self) -> dict[str, Parameter]:
        """Return every parameter with its prior, after refusing the names that had no use."""
        for name in self.by_group:
            check_choice("parameter in by_group", name, self.divisible)
        return with_priors(self.defaults, self.priors | self.chosen)


def typical(terms: Terms, parameters: Mapping[str, Parameter]) -> np.ndarray:
    """Return the prior's median of one term, or of each of several."""
    each: Sequence[Any] = terms if isinstance(terms, tuple) else [terms]
    return np.array([parameters[term.partition("[")[0]].typical for term in each])
