"""A delay distribution from a line list, in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

from epibayes import models
from epibayes.errors import check_choice
from epibayes.fit_settings import SETTINGS
from epibayes.fitting import Fit, fit
from epibayes.models.priors import Prior, Priors


def estimate_delay(
    line_list: Any,
    *,
    first: str | Sequence[str],
    second: str | Sequence[str],
    as_of: Any = None,
    family: str = "LogNormal",
    growth_rate: float | Prior | str = 0.0,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    inclusive: bool | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    priors: Priors | None = None,
    fit_options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate the delay between two events, allowing for censoring and right truncation.

    Parameters
    ----------
    line_list : path or pandas.DataFrame
        A row for each case, in any format that `read_counts` takes.
    first, second : str, or a pair of str
        The column of each event's date or day number, or the two columns between which it lies.
        One column of numbers with fractions gives exact times, in days.
    as_of : date, number or "complete", optional
        The last day on which a second event could have been recorded; later ones are left out.
        "complete" says that every case was followed to its second event. By default it is the day
        of the last second event, unless a long list shows that the events have died out.
    family : {"LogNormal", "Gamma", "Weibull"}
    growth_rate : float or Prior
        The exponential growth of first events, per day, which tilts each within its interval.
    column : str, optional
        The column that counts the cases in each row.
    where : mapping, optional
        Keep the rows with these values, as in ``{"region": "North"}``.
    inclusive : bool, optional
        Whether an interval holds the whole day of its later bound. By default dates do, and so do
        whole numbers if some interval's bounds are equal.
    dayfirst, sheet, encoding : optional
        As for `read_counts`.
    priors : mapping, optional
        Priors or fixed values for ``mean`` and ``sd`` in days, or else for the family's own
        parameters: ``mu`` and ``sigma``, ``shape`` and ``rate``, or ``shape`` and ``scale``.
    fit_options : mapping, optional
        Settings of `fit`, such as ``draws``.
    seed : int, optional
    progress : bool
        Show a progress bar in a terminal or a notebook.

    Returns
    -------
    Fit
        Its posterior has the ``mean`` and ``sd``, in days, of the continuous distribution before
        any truncation, and the family's own parameters. ``tables`` has the median, the 95th
        percentile and the naive estimates.
    """
    settings = {"seed": seed, "progress": progress, **(fit_options or {})}
    for name in settings:
        check_choice("setting of fit", name, SETTINGS)
    model = models.delay_distribution(
        line_list,
        first=first,
        second=second,
        as_of=as_of,
        family=family,
        growth_rate=growth_rate,
        column=column,
        where=where,
        inclusive=inclusive,
        dayfirst=dayfirst,
        sheet=sheet,
        encoding=encoding,
        priors=priors,
    )
    return fit(model, **settings)
