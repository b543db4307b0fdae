"""Published delays by disease, each with its paper and what was assumed to complete it."""

import math
import re
from statistics import NormalDist
from typing import NamedTuple, cast

import pandas as pd

from epibayes.dynamics.delays import PRESETS, Delay
from epibayes.dynamics.delays.parts import Part
from epibayes.dynamics.priors import Prior
from epibayes.errors import unknown


class Estimate(NamedTuple):
    """A delay, the paper that gives it, and what a user should know before relying on it.

    `uncertain` is the same delay with the paper's 95% intervals as priors, if those are on record.
    """

    delay: Delay
    source: str
    doi: str
    note: str
    uncertain: Delay | None = None


class Disease(NamedTuple):
    """A disease's delays. `name` is its key and `title` is for prose; None has no sound source."""

    name: str
    title: str
    generation_interval: Estimate
    incubation: Estimate
    onset_to_admission: Estimate | None
    onset_to_death: Estimate | None


QUANTITIES = ("generation_interval", "incubation", "onset_to_admission", "onset_to_death")

# Each paper is its source text and its DOI.
_ASSIRI = (
    'Assiri et al. 2013, "Hospital Outbreak of Middle East Respiratory Syndrome Coronavirus"',
    "10.1056/NEJMoa1306742",
)
_CAUCHEMEZ = (
    'Cauchemez et al. 2016, "Unraveling the drivers of MERS-CoV transmission"',
    "10.1073/pnas.1519235113",
)
_CHAN = (
    'Chan et al. 2025, "Estimating the generation time for influenza transmission using household '
    'data in the United States"',
    "10.1016/j.epidem.2025.100815",
)
_DONNELLY = (
    'Donnelly et al. 2003, "Epidemiological determinants of spread of causal agent of severe acute '
    'respiratory syndrome in Hong Kong"',
    "10.1016/S0140-6736(03)13410-1",
)
_LESSLER = (
    'Lessler et al. 2009, "Incubation periods of acute respiratory viral infections: a systematic '
    'review"',
    "10.1016/S1473-3099(09)70069-6",
)
_LEUNG = (
    'Leung et al. 2004, "The epidemiology of severe acute respiratory syndrome in the 2003 Hong '
    'Kong epidemic: an analysis of all 1755 patients"',
    "10.7326/0003-4819-141-9-200411020-00006",
)
_LIPSITCH = (
    'Lipsitch et al. 2003, "Transmission dynamics and control of severe acute respiratory '
    'syndrome"',
    "10.1126/science.1086616",
)
_MADEWELL = (
    'Madewell et al. 2023, "Serial Interval and Incubation Period Estimates of Monkeypox Virus '
    'Infection in 12 Jurisdictions, United States, May-August 2022"',
    "10.3201/eid2904.221622",
)
_MARZIANO = (
    'Marziano et al. 2024, "Epidemiologic Quantities for Monkeypox Virus Clade I from Historical '
    'Data with Implications for Current Outbreaks, Democratic Republic of the Congo"',
    "10.3201/eid3010.240665",
)
_MIZUMOTO = (
    'Mizumoto et al. 2015, "Real-time characterization of risks of death associated with the '
    'Middle East respiratory syndrome (MERS) in the Republic of Korea, 2015"',
    "10.1186/s12916-015-0468-3",
)
_PARK = (
    'Park et al. 2023, "Inferring the differences in incubation-period and generation-interval '
    'distributions of the Delta and Omicron variants of SARS-CoV-2"',
    "10.1073/pnas.2221887120",
)
_PELLIS = (
    'Pellis et al. 2020, "Challenges in control of COVID-19: short doubling times and long delay '
    'to effect of interventions"',
    "10.1101/2020.04.12.20059972",
)
_VINK = (
    'Vink et al. 2014, "Serial Intervals of Respiratory Infectious Diseases: A Systematic Review '
    'and Analysis"',
    "10.1093/aje/kwu209",
)
_WHO_2014 = (
    'WHO Ebola Response Team 2014, "Ebola Virus Disease in West Africa - The First 9 Months of the '
    'Epidemic and Forward Projections"',
    "10.1056/NEJMoa1411100",
)
_WHO_2015 = (
    'WHO Ebola Response Team 2015, "West African Ebola Epidemic after One Year - Slowing but Not '
    'Yet under Control"',
    "10.1056/NEJMc1414992",
)
_WU = (
    'Wu et al. 2022, "Incubation Period of COVID-19 Caused by Unique SARS-CoV-2 Strains: A '
    'Systematic Review and Meta-analysis"',
    "10.1001/jamanetworkopen.2022.28008",
)

# The ends of a 95% interval, and a figure followed by those
_Interval = tuple[float, float]
_Figure = tuple[float, float, float]
_WIDTH = 2 * NormalDist().inv_cdf(0.975)
_SERIAL = "serial interval, as a stand-in"
_GAMMA = "the gamma shape is assumed"


def _gamma(mean: float, sd: float) -> Delay:
    return Delay("Gamma", mean=mean, sd=sd)


def _by_median(median: float, dispersion: float) -> Delay:
    """Return a lognormal as reviews of incubation give it; the dispersion is exp(sigma)."""
    return Delay("LogNormal", mu=math.log(median), sigma=math.log(dispersion))


def _by_mean(mean: float, sigma: float) -> Delay:
    """Return a lognormal by its mean and its sigma, which alone sets its CV."""
    return Delay("LogNormal", mu=math.log(mean) - sigma**2 / 2, sigma=sigma)


def _within(value: float, interval: _Interval, least: int = 0) -> Prior:
    """Return a log-normal about ``value - least``, as wide on the log as a 95% interval."""
    low, high = (end - least for end in interval)
    return Prior("LogNormal", math.log(value - least), math.log(high / low) / _WIDTH)


def _lognormal_within(
    estimate: Estimate, centre: _Interval, sigma: _Interval | None = None
) -> Estimate:
    """Add the intervals of a lognormal's median (or mean, if sigma is known) and of its sigma."""
    mu, spread = cast(Part, estimate.delay.parts[0]).values
    given = Prior("Normal", mu, math.log(centre[1] / centre[0]) / _WIDTH)
    delay = Delay("LogNormal", mu=given, sigma=_within(spread, sigma) if sigma else spread)
    return estimate._replace(uncertain=delay)


def _logs(low: float, high: float) -> _Interval:
    return math.log(low), math.log(high)


def _reviewed(median: _Figure, dispersion: _Figure, note: str = "") -> Estimate:
    """Return one of Lessler's incubation periods, from two figures with their intervals."""
    estimate = Estimate(_by_median(median[0], dispersion[0]), *_LESSLER, note)
    return _lognormal_within(estimate, median[1:], _logs(*dispersion[1:]))


def _by_moments(family: str, mean: _Figure, sd: _Figure, *cited: str, least: int = 0) -> Estimate:
    """Return an estimate from a mean and an sd with their intervals, which begins at `least`."""
    known = Delay(family, mean=mean[0] - least, sd=sd[0])
    vague = Delay(family, mean=_within(mean[0], mean[1:], least), sd=_within(sd[0], sd[1:]))
    source, doi, note = cited
    if least:
        known, vague = known + least, vague + least
    return Estimate(known, source, doi, note, vague)


def _preset(name: str, doi: str, note: str = "") -> Estimate:
    delay = Delay(name)
    return Estimate(delay, delay.sources[0], doi, note)


_COVID_INCUBATION = _lognormal_within(
    _preset("covid_incubation", "10.7326/M20-0504"), (4.5, 5.8), _logs(1.32, 1.72)
)
_COVID_ADMISSION = Estimate(_gamma(5.14, 4.2), *_PELLIS, "")
_COVID_DEATH = _preset(
    "covid_onset_to_death",
    "10.1016/S1473-3099(20)30243-7",
    "18.8 days is the fit to individual early deaths in China; the paper's headline of 17.8 "
    "updates it with aggregate counts",
)
_MERS_DEATH_CV = 10.4 / 14.6
# Park et al. state only means. This is of an Omicron fit of theirs, as the US CDC uses it.
_OMICRON_SIGMA = 0.526


def _variant(variant: str, generation: _Figure, incubation: _Figure) -> Disease:
    borrowed = f"borrowed from early 2020, not estimated for {variant}"
    incubation_sigma = PRESETS["covid_incubation"][0].values[1]
    return Disease(
        f"covid-19-{variant.lower()}",
        f"COVID-19 ({variant})",
        _lognormal_within(
            Estimate(
                _by_mean(generation[0], _OMICRON_SIGMA),
                *_PARK,
                "realised interval, Netherlands; mean only, with the coefficient of variation "
                "borrowed from the authors' between-household fit for Omicron, as the US CDC "
                "quotes it",
            ),
            generation[1:],
        ),
        _lognormal_within(
            Estimate(
                _by_mean(incubation[0], incubation_sigma),
                *_WU,
                "pooled mean only, with the lognormal shape and the coefficient of variation "
                "borrowed from Lauer et al. 2020",
            ),
            incubation[1:],
        ),
        _COVID_ADMISSION._replace(note=borrowed),
        _COVID_DEATH._replace(note=f"{borrowed}; {_COVID_DEATH.note}"),
    )


_TABLE = (
    Disease(
        "covid-19",
        "COVID-19",
        _preset("covid_generation_interval", "10.1126/science.abb6936"),
        _COVID_INCUBATION,
        _COVID_ADMISSION,
        _COVID_DEATH,
    ),
    _variant("Delta", generation=(3.8, 3.7, 4.0), incubation=(4.41, 3.76, 5.05)),
    # Only the lower end of its incubation period's interval is on record, so that is mirrored.
    _variant("Omicron", generation=(3.0, 2.7, 3.2), incubation=(3.42, 2.88, 3.42**2 / 2.88)),
    Disease(
        "influenza",
        "influenza",
        Estimate(_gamma(3.2, 2.1), *_CHAN, f"intrinsic interval, US households; {_GAMMA}"),
        _reviewed((1.4, 1.3, 1.5), (1.51, 1.43, 1.6), "influenza A"),
        None,
        None,
    ),
    Disease(
        "rsv",
        "RSV",
        Estimate(_gamma(7.5, 2.1), *_VINK, f"{_SERIAL}; {_GAMMA}"),
        _reviewed((4.4, 3.9, 4.9), (1.24, 1.13, 1.35)),
        None,
        None,
    ),
    Disease(
        "measles",
        "measles",
        Estimate(
            _gamma(11.7, 11.7 * 2.56 / 11.9),
            *_VINK,
            f"{_SERIAL}; pooled mean only, with the coefficient of variation borrowed from one of "
            f"the paper's data sets, Chapin's (mean 11.9, sd 2.56); {_GAMMA}",
        ),
        _reviewed((12.5, 11.8, 13.3), (1.23, 1.18, 1.28)),
        None,
        None,
    ),
    Disease(
        "mpox",
        "mpox (clade IIb)",
        _by_moments(
            "Gamma", (8.5, 7.3, 9.9), (5.0, 4.0, 6.4), *_MADEWELL, f"{_SERIAL}; United States, 2022"
        ),
        _lognormal_within(
            Estimate(
                Delay("LogNormal", mean=5.6, sd=4.4), *_MADEWELL, "to first symptoms, not rash"
            ),
            (math.exp(1.2), math.exp(1.8)),
            (0.5, 1.0),
        ),
        None,
        None,
    ),
    Disease(
        "mpox-clade-i",
        "mpox (clade I)",
        _by_moments(
            "Weibull",
            (17.5, 14.1, 21.5),
            (10.5, 7.8, 15.1),
            *_MARZIANO,
            f"{_SERIAL}; 32 household pairs from before clade Ib; the paper's 11 pairs from a "
            "hospital outbreak give a mean of 11.4",
            least=1,
        ),
        _by_moments("Weibull", (9.8, 8.5, 11.5), (2.9, 2.0, 4.6), *_MARZIANO, "15 cases", least=4),
        None,
        None,
    ),
    Disease(
        "ebola",
        "Ebola",
        Estimate(_gamma(15.3, 9.3), *_WHO_2014, _SERIAL),
        _by_moments("Gamma", (10.3, 9.9, 10.7), (8.2, 7.8, 8.6), *_WHO_2015, ""),
        Estimate(_gamma(5.0, 4.7), *_WHO_2014, ""),
        Estimate(_gamma(8.2, 6.4), *_WHO_2015, ""),
    ),
    Disease(
        "sars",
        "SARS",
        Estimate(Delay("Weibull", mean=8.4, sd=3.8), *_LIPSITCH, _SERIAL),
        _reviewed((4.0, 3.6, 4.4), (1.81, 1.67, 1.95)),
        Estimate(
            _gamma(4.85, 3.49), *_DONNELLY, "early in the epidemic; the mean later fell towards 3"
        ),
        Estimate(
            _gamma(23.7, 23.7 * _MERS_DEATH_CV),
            *_LEUNG,
            "mean only, with the gamma shape and the coefficient of variation borrowed from MERS "
            "(Mizumoto et al. 2015)",
        ),
    ),
    Disease(
        "mers",
        "MERS",
        Estimate(_gamma(6.8, 4.1), *_CAUCHEMEZ, f"{_SERIAL}; {_GAMMA}"),
        Estimate(
            _by_median(5.2, (12.4 / 5.2) ** (1 / NormalDist().inv_cdf(0.95))),
            *_ASSIRI,
            "23 cases; from the median, 5.2, and the 95th percentile, 12.4",
        ),
        None,
        Estimate(_gamma(14.6, 10.4), *_MIZUMOTO, "South Korea, 2015"),
    ),
)
DISEASES = {disease.name: disease for disease in _TABLE}

_COVID_NAMES = ("covid", "covid-19", "sars-cov-2")
_MPOX_NAMES = ("mpox", "monkeypox", "mpxv")
_ALIASES = {
    "covid-19": [*_COVID_NAMES, "2019-ncov"],
    "covid-19-delta": [f"{name} delta" for name in ("", *_COVID_NAMES)],
    "covid-19-omicron": [f"{name} omicron" for name in ("", *_COVID_NAMES)],
    "influenza": ["flu", "flu a", "influenza a", "seasonal flu", "seasonal influenza"],
    "rsv": ["respiratory syncytial virus"],
    "measles": ["rubeola"],
    "mpox": [
        *_MPOX_NAMES,
        *(f"{name} clade {clade}" for name in _MPOX_NAMES for clade in ("ii", "iib", "2", "2b")),
    ],
    "mpox-clade-i": [f"{name} clade {clade}" for name in _MPOX_NAMES for clade in ("i", "1")],
    "ebola": ["evd", "ebola virus", "ebola virus disease"],
    "sars": ["sars-cov", "sars-cov-1", "severe acute respiratory syndrome"],
    "mers": ["mers-cov", "middle east respiratory syndrome"],
}


def _bare(name: str) -> str:
    # Brackets go too, so that a title finds its disease.
    return re.sub(r"[\s_()-]", "", name.casefold())


_BY_BARE_NAME = {
    _bare(name): disease for disease in _TABLE for name in (disease.name, *_ALIASES[disease.name])
}


def disease_named(name: object) -> Disease:
    """Find a disease by its key or a usual alias, whatever the case, spaces or hyphens."""
    if not isinstance(name, str) or _bare(name) not in _BY_BARE_NAME:
        raise unknown("disease", name, DISEASES)
    return _BY_BARE_NAME[_bare(name)]


def diseases() -> pd.DataFrame:
    """List the published delays of each disease that a model can be given by name.

    Returns
    -------
    pandas.DataFrame
        A row for each disease and quantity that has a source, with the columns

        - ``disease``: the name to give a model;
        - ``quantity``: ``generation_interval``, ``incubation``, ``onset_to_admission`` or
          ``onset_to_death``;
        - ``delay``: text that `Delay` reads back exactly;
        - ``mean``, ``sd``: those of the `Delay`, in days. Whole days add about 1/6 to the
          published variance;
        - ``source``, ``doi``: the paper;
        - ``note``: what stands in for what, or is borrowed or assumed; it may be empty;
        - ``uncertain``: text for the same delay with the paper's 95% intervals as priors, which
          ``uncertain_delays=True`` selects; empty where no interval is on record.

    Examples
    --------
    >>> table = diseases().set_index(["disease", "quantity"])
    >>> round(float(table.loc[("ebola", "generation_interval"), "mean"]), 1)
    15.3
    """
    rows = []
    for disease in _TABLE:
        for quantity in QUANTITIES:
            if (estimate := getattr(disease, quantity)) is not None:
                delay, *cited, uncertain = estimate
                figures = delay.to_text(), delay.mean, delay.sd
                vague = uncertain.to_text() if uncertain else ""
                rows.append((disease.name, quantity, *figures, *cited, vague))
    columns = ["disease", "quantity", "delay", "mean", "sd", "source", "doi", "note", "uncertain"]
    return pd.DataFrame(rows, columns=columns)
