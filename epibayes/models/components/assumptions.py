"""The generation interval and the delays that a model assumes, and where they come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epibayes.data import vocabulary
from epibayes.dynamics.delays import Delay, as_delay
from epibayes.dynamics.diseases import Estimate, disease_named
from epibayes.errors import check_choice, check_flag
from epibayes.models.components.delays import delay_note
from epibayes.models.components.uncertain_delays import prior_moments
from epibayes.models.reporter import Reporter
from epibayes.report import Finding

# As `disease`: take COVID-19's delays, with a caution. A fit records it where that was done.
UNKNOWN = "unknown"
_WORDS = {
    "deaths": frozenset({"death", "deaths", "died", "deceased", "fatalities"}),
    "admissions": frozenset(
        {"admission", "admissions", "admitted", "hosp", "hospital"}
        | {f"hospitali{s}{end}" for s in "sz" for end in ("ed", "ation", "ations")}
    ),
    "cases": frozenset({"case", "cases"}),
}


@dataclass
class Assumptions:
    """Chooses each delay, the user's or the disease's, and keeps what is to be said of it.

    Attributes
    ----------
    named : str or None
        The option ``disease``, or else what the counts know of their disease.
    notes : list of str
        Gets each delay in full, with its sources.
    uncertain : bool
        The option ``uncertain_delays``: the disease's delays carry their published uncertainty.
    """

    named: Any
    notes: list[str]
    uncertain: bool = False
    _stated: list[str] = field(default_factory=list)
    _known: list[str] = field(default_factory=list)
    _unsure: list[str] = field(default_factory=list)
    _defaulted: list[str] = field(default_factory=list)
    _doubts: list[Finding] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_flag("uncertain_delays", self.uncertain)
        self.is_known = not (self.named is None or str(self.named) == UNKNOWN)
        self.disease = disease_named(self.named if self.is_known else "covid-19")

    @classmethod
    def of(
        cls, disease: Any, counts: Any, notes: list[str], uncertain: bool = False
    ) -> "Assumptions":
        """Take the disease from the option or, as for the examples, from every series' attrs."""
        series = counts.values() if isinstance(counts, Mapping) else [counts]
        known = {getattr(item, "attrs", {}).get("disease") for item in series}
        return cls(
            known.pop() if disease is None and len(known) == 1 else disease, notes, uncertain
        )

    @property
    def option(self) -> str | None:
        """The value of ``disease`` that builds the same model again."""
        return self.disease.name if self.is_known else UNKNOWN if self._defaulted else None

    def counted(self, given: Any, name: str, otherwise: str) -> str:
        """Say what a series counts: as `given`, or else by its name."""
        if given is not None:
            check_choice("value of counted", given, _WORDS)
            return given
        kinds = _WORDS if self.is_known else ["deaths"]  # with no disease, the released rule
        return next((k for k in kinds if vocabulary.mentions(name, _WORDS[k])), otherwise)

    def generation_interval(self, given: Any) -> tuple[Delay, bool]:
        """Return the generation interval, and whether it is the disease's."""
        role = "generation interval"
        return self._choose("generation_interval", role, given, [self.disease.generation_interval])

    def delay(self, given: Any, counted: str, of: str = "") -> tuple[Delay, bool]:
        """Return the delay from infection to the counted date, and whether it is the disease's."""
        event = {"cases": "onset", "admissions": "admission", "deaths": "death"}[counted]
        later = [] if event == "onset" else [getattr(self.disease, f"onset_to_{event}")]
        parts = [self.disease.incubation, *filter(None, later)]
        role = f"delay from infection to {{}}{of}"
        reached = event if all(later) else "onset"
        delay, is_preset = self._choose(f"delay{of}", role, given, parts, reached)
        if is_preset and reached != event:
            text = (
                f"There is no preset for the days from onset to {event} in {self.disease.title}, "
                f"so the delay{of} is the incubation period alone, and Rt is dated that much late."
            )
            remedy = f"Give the days from infection to {event} as delay=."
            self._doubts.append(Finding("assumptions", "caution", "model", text, remedy))
        return delay, is_preset

    def state(self, role: str, delay: Delay, whose: str = "as given") -> None:
        """Add a delay to the sentence that every result shows."""
        self._stated.append(f"a {role} of mean {delay.mean:.1f} days (sd {delay.sd:.1f}; {whose})")
        if not delay.is_uncertain:
            self._known.append(f"the {role}")
            return
        ends = (np.quantile(values, [0.025, 0.975]) for values in prior_moments(delay))
        means, sds = (" to ".join(dict.fromkeys(f"{end:.1f}" for end in own)) for own in ends)
        self._unsure.append(
            f"The {role} is uncertain, with a mean of {means} days and an sd of {sds} (95% prior "
            "intervals), and the results allow for that."
        )

    def _choose(
        self, option: str, role: str, given: Any, parts: list[Estimate], event: str = ""
    ) -> tuple[Delay, bool]:
        preset = sum((part.delay for part in parts[1:]), parts[0].delay)
        each = [part.uncertain or part.delay for part in parts]
        published = sum(each[1:], each[0])
        delay = preset if given is None else as_delay(given, option, uncertain=True)
        is_preset = delay in (preset, published)  # so too when a saved fit gives it back as text
        if is_preset and self.uncertain:
            delay = published
        is_default = is_preset and not self.is_known and (given is None or self.named == UNKNOWN)
        self._defaulted += [option.partition(" ")[0]] * is_default
        # Not `format`: the role may end in a stream's name, which is the user's text.
        role = role.replace("{}", event if is_preset else "the counted date", 1)
        whose = f"{self.disease.title}'s{', by default' * is_default}" if is_preset else "as given"
        self.state(role, delay, whose)
        sources = ["; ".join(filter(None, (part.source, part.note))) for part in parts]
        note = delay_note(role[0].upper() + role[1:], delay, sources if is_preset else None)
        if is_preset and self.uncertain and not all(part.uncertain for part in parts):
            what = "its part after onset" if delay.is_uncertain else "it"
            what = (
                "its incubation period" if delay.is_uncertain and not parts[0].uncertain else what
            )
            note += f" No published uncertainty is on record for {what}, so that is taken as known."
        self.notes.append(note + f" It is a default: set {option}= to change it." * is_default)
        return delay, is_preset

    def reporter(self) -> Reporter:
        """State the assumptions with every result, and doubt those that nobody chose."""
        *others, last = self._stated
        said = f"This assumes {', '.join(others)} and {last}."
        if self._unsure or self.uncertain:
            said = " ".join([said, *self._unsure])
            if known := " and ".join(self._known):
                verb = "are" if self._known[1:] else "is"
                said += f" T{known[1:]} {verb} taken as known."
        found = [Finding.remark("assumptions", said), *self._doubts]
        if options := list(dict.fromkeys(self._defaulted)):
            what = " and ".join(option.replace("_", " ") for option in options)
            text = f"No disease was named, so the model takes COVID-19's {what}, of early 2020."
            remedy = (
                "For another disease or variant Rt may be far out. Set disease= (--disease; "
                f"epibayes.diseases() lists them), or give {'= and '.join(options)}=."
            )
            found.append(Finding("assumptions", "caution", "model", text, remedy))
        return Reporter(checks=lambda posterior: found)
