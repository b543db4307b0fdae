"""R before and after policies, across fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epibayes.data.counts import REGION
from epibayes.errors import OptionError, check_choice
from epibayes.fitting import Fit
from epibayes.models.components import policy_changes as changes
from epibayes.report import Finding, Result, Section, Table, Verdict
from epibayes.report.effect_figures import effects_figure


@dataclass(frozen=True, eq=False, repr=False)
class PolicyEffects(Result):
    """The change in R after each policy.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``region`` and ``date`` on which ``policies`` began: the ``days`` averaged
        after it; the ``mean`` and the quantiles ``q5`` to ``q95`` of the change in R, in percent;
        and whether the counts have ``informed`` all those days.
    verdicts : dict
        The `Verdict` on each fit.
    """

    _TITLE, _SUMMARY_FILE = "The change in R after each policy", "policy_effects.csv"
    table: pd.DataFrame
    verdicts: dict[str, Verdict]

    def summary(self) -> pd.DataFrame:
        """Return `table`, with the policies of a date as one text."""
        return self.table.assign(policies=self.table["policies"].map(" and ".join))

    def diagnose(self) -> Verdict:
        """Gather the fits' problems, and doubt the changes that the counts have not informed."""
        late = int((~self.table["informed"]).sum())
        text = f"{late} of {len(self.table)} changes rest mostly on the prior."
        informed = Finding.graded("informed", "model", text, "Wait for later counts.", late)
        return Verdict.gathered(self.verdicts, more=[informed])

    def plot(self, by: str = REGION) -> Any:
        """Return a figure with a panel for each "region" or "policy"; whiskers are 5% and 95%."""
        check_choice("grouping", by, (REGION, "policy"))
        return effects_figure(self.table, by, shown=True)

    def _sections(self) -> list[Section]:
        return [*super()._sections(), Section("How to read it", [changes.BEFORE_AND_AFTER])]

    def _lines(self) -> list[object]:
        return [changes.effects_as_text(self.table).to_string(index=False, max_colwidth=45)]

    def _cell(self) -> list[Any]:
        return [Table(changes.effects_as_text(self.table))]


def policy_effects(fits: Fit | Mapping[str, Fit], policies: Any = None) -> PolicyEffects:
    """Compare mean R over the 7 days before each policy with that over its first 7 days.

    The second week stops short of the next policy, and policies of one day count as one.

    Parameters
    ----------
    fits : Fit, or a mapping from regions to them
        Of ``death_deconvolution``, or of ``renewal`` on daily counts.
    policies : mapping, DataFrame or path, optional
        In any form that those models take. By default, the ones that they were given.

    Returns
    -------
    PolicyEffects
    """
    named = fits if isinstance(fits, Mapping) else {None: fits}
    tables = []
    for key, fit in named.items():
        blueprint, posterior = getattr(fit, "blueprint", None), getattr(fit, "posterior", None)
        tables += changes.changes_by_region(blueprint, posterior, policies, key)
    if not tables:
        raise OptionError("No policy begins within the fitted dates. Give some with policies=.")
    verdicts = {str(key or "The fit"): fit.diagnose() for key, fit in named.items()}
    return PolicyEffects(pd.concat(tables, ignore_index=True), verdicts)
