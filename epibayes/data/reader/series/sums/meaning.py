"""What the labels of a column stand for, and so whether their counts may be added up.

Places and groups of people may be. Shape cannot tell three towns from three diseases, so labels
that are not seen to be either are never summed without a warning.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Literal

from epibayes.data import vocabulary
from epibayes.data.reader.dates.forms import (
    YEAR,
    month_of,
    recognise,
    recognise_number,
    recognise_period,
    season_year,
    units_written,
)
from epibayes.data.vocabulary import (
    CASES,
    MISSING,
    OTHER_MEASURES,
    folded,
    is_unit,
    mentions,
    word_set,
    words,
)

Meaning = Literal["parts", "times", "diseases", "measures", "unknown"]

_LOOKED_AT = 40
_PEOPLE = vocabulary.ATTRIBUTE | word_set(
    "ages agegroup agegrp ageband altersgruppe etaria race ethnicity nationality occupation"
)
_AGE_OR_SEX = re.compile(
    r"\D{0,6}\d{1,3} ?(?:-|–|_|to|a|bis) ?\D?\d{1,3}\D{0,8}"
    r"|\D{0,6}\d{1,3} ?(?:\+|plus|and over)\D{0,8}"
    r"|(?:[<>≤≥]=?|under|over) ?\d{1,3}\D{0,8}|m|f|w|(?:fe)?males?|(?:wo)?men|child(?:ren)?|adults?"
)
_MEASURE_HEADER = word_set(
    "variable metric indicator measure statistic target quantile output scenario model horizon "
    "vintage version series"
)
_DISEASE_HEADER = word_set(
    "disease diseases pathogen pathogens organism virus krankheit erkrankung erreger maladie "
    "pathogene enfermedad padecimiento doenca agravo malattia ziekte sjukdom"
)
# These name diseases where they tell the rows of a date apart, but mean other things in a list.
_VAGUE_HEADER = word_set("condition diagnosis illness infection syndrome cause agent icd")
_NAMES = word_set("name code id group label")
_QUALIFIERS = _NAMES | word_set(
    "names groups grp band bands range class category cat years of residence no nr num number key "
    "abbr abbreviation uid alpha"
)
_AGES = re.compile(
    r"(?:age[sd]? ?|[ay])?(\d{1,3}) ?(?:(?:-|–|_|to) ?[ay]?(\d{1,3})|\+)(?: ?(?:years?|yrs?))?"
)
_ANSWERS = word_set("yes no y n true false 0 1")
_DISEASE = re.compile(
    r"measles|mumps|rubella|dengue|malaria|cholera|influenza|flu|covid|sars|mers|rsv|ebola|zika"
    r"|chikungunya|pertussis|whooping|tb|hiv|syphilis|gonorrh\w+|chlamydia|polio|diphtheria"
    r"|tetanus|typhoid|varicella|plague|rabies|lassa|lyme|salmonella|shigella|listeria|masern"
    r"|grippe|gripe|rougeole|sarampion|sarampo|\w{3,}(?:itis|osis|iasis|virus|bacter|coccal)|\w+pox"
)


def meaning(header: str, labels: Sequence[str]) -> Meaning:
    """Tell what some distinct labels of a column stand for."""
    filled = [label for label in labels[:_LOOKED_AT] if label.lower() not in MISSING]

    def most(test: Callable[[str], object]) -> bool:
        return sum(bool(test(label)) for label in filled) > len(filled) / 2

    # The last word that says anything is the subject: "hospital metric" is no place.
    said = [word for word in words(re.sub(r"\d", "", header)) if word not in _QUALIFIERS]
    is_named = not (vocabulary.PLACE | _PEOPLE).isdisjoint(said[-1:])
    if most(recognise) or is_unit(header):
        return "times"
    is_vague = bool(said) and set(said) <= _VAGUE_HEADER
    if _diseases_named(filled) or mentions(header, _DISEASE_HEADER) or is_vague:
        return "diseases"
    measures = sum(mentions(label, vocabulary.MEASURE) for label in filled)
    if _is_measure_header(header) or measures >= max(2, len(filled) / 2):
        return "measures"
    if is_named:
        return "parts"
    if most(_is_time) or mentions(header, vocabulary.RELEASE):
        return "times"
    is_code = not said and mentions(header, vocabulary.CODE) and most(str.isdecimal)
    return "parts" if is_code or most(lambda t: _AGE_OR_SEX.fullmatch(folded(t))) else "unknown"


def are_levels(labels: Sequence[str]) -> bool:
    """Tell labels such as "state" and "county", which name levels of places and not places."""
    return len(labels) > 1 and all(words(t) and set(words(t)) <= vocabulary.PLACE for t in labels)


def overlapping_ages(labels: Sequence[str]) -> tuple[str, str] | None:
    """Find an age group that lies within another, as 5-17 does within 0-17."""
    found = {label: _AGES.fullmatch(folded(label)) for label in labels[:_LOOKED_AT]}
    ages = {t: (int(m[1]), int(m[2] or 200)) for t, m in found.items() if m}
    if len(ages) <= len(found) / 2:
        return None
    for (outer, (low, high)), (inner, (first, last)) in itertools.permutations(ages.items(), 2):
        if low <= first < last <= high:
            return outer, inner
    return None


def meaning_beside_others(header: str, labels: Sequence[str]) -> Meaning:
    """Do as `meaning` does for a column that may only describe its rows, as in a line list."""
    filled = [label for label in labels[:_LOOKED_AT] if label.lower() not in MISSING]
    is_named = bool(words(header)) and set(words(header)) - _NAMES <= _DISEASE_HEADER
    is_named &= mentions(header, _DISEASE_HEADER) and not set(map(folded, filled)) <= _ANSWERS
    is_one = len({tuple(words(label)[:1]) for label in filled}) < 2  # "Measles (probable)"
    if (is_named and not is_one) or _diseases_named(filled, share=0.8):
        return "diseases"
    return "unknown"


def are_measures(header: str, labels: Sequence[str]) -> bool:
    """Tell cases beside deaths from the outcomes of cases, which are parts of one count."""
    has = [any(mentions(label, names) for label in labels) for names in (CASES, OTHER_MEASURES)]
    return all(has) or _is_measure_header(header)


def _is_measure_header(header: str) -> bool:
    said = [word for word in words(header) if word not in _NAMES]
    return not _MEASURE_HEADER.isdisjoint(said[-1:]) or said == ["unit"]


def _diseases_named(labels: Sequence[str], share: float = 0.5) -> bool:
    names = (next(filter(_DISEASE.fullmatch, re.findall(r"[a-z]+", folded(t))), "") for t in labels)
    found = list(filter(None, names))
    return len(set(found)) > 1 and len(found) >= share * len(labels)


def _is_time(label: str) -> bool:
    """Tell a year, a season, a month or a week, as in 2024, 2023/24, Jan or 202410."""
    week = recognise_number(label, is_week=True)
    is_week = week and week.form == "week" and YEAR.match(label) and 0 < week.numbers[1] < 54
    is_named = month_of(label) or recognise_period(label) or units_written([label])
    is_season = len(label) > 6 and season_year(label)  # 10-11 is an age group
    return bool(is_week or is_named or is_season or YEAR.fullmatch(label))
