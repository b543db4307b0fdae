"""Words that hint at what a column or a cell is, in the languages most often met.

Shape decides first. These words only break ties, and whatever they settle is reported.
"""

import functools
import re
import unicodedata
from collections import defaultdict


def word_set(text: str) -> frozenset[str]:
    """Return the words of a text, as a vocabulary."""
    return frozenset(text.split())


DATE = word_set("date dates datum fecha data dato daty datetime timestamp onset дата 日付 日期")
DAY = word_set("day days t time tag jour dia giorno dag день")
WEEK = word_set(
    "week weeks wk epiweek isoweek mmwrweek yearweek woche kw kalenderwoche meldewoche semaine "
    "semana settimana vecka uke uge неделя"
)
MONTH = word_set("month yearmonth monat meldemonat mois mes mese maand")
QUARTER = word_set("quarter qtr quartal trimestre kwartaal")
YEAR = word_set("year yr epiyear isoyear mmwryear jahr meldejahr annee an ano anio anno jaar год")
# What numbers count, finest first, since "week of year" counts weeks. "t" and "time" do not say.
UNITS = {
    "day": DAY - {"t", "time"} | word_set("d tage jours dias giorni dagen daynum dayno doy"),
    "week": WEEK
    | word_set(
        "w ew wks epiweeks weekno weeknr weeknum weeknumber wochen semaines semanas settimane"
    ),
    "month": MONTH | word_set("months monate meses mesi maanden месяц"),
    "year": YEAR | word_set("years yrs jahre annees anos anni jaren"),
}
# The two ends of a week or of a policy
START = word_set(
    "start starts started starting begin begins beginning began commencing wc from since effect "
    "effective implemented introduced imposed closed force first sdate beginn anfang von ab debut "
    "inicio ini desde inizio dal vanaf"
)
END = word_set(
    "end ends ended ending stop stops stopped until till to through lifted removed expires expired "
    "expiry reopened last edate ende bis fin fim hasta fine einde tot"
)
# A date that belongs to the file, and not to the counts
RELEASE = word_set(
    "release released issue issued export exported extract extracted extraction download "
    "downloaded published publication update updated modified refreshed retrieved snapshot "
    "vintage version revision asof as stand datenstand actualizacion aggiornamento"
)
MMWR = word_set("mmwr mmwrweek epiweek epi cdc ew epidemiologica")
ISO = word_set("iso isoweek kw kalenderwoche meldewoche")

COUNT = word_set(
    "count counts cases deaths admissions hospitalizations hospitalisations value n incidence new "
    "anzahl falle faelle cas deces casos muertes obitos casi decessi aantal antal"
)
IDENTIFIER = word_set("id uid uuid no nr num number case record patient index row x unnamed")
CODE = word_set("code code3 codigo codice fips geoid zip zipcode postcode plz ags ibge nuts id uid")
ATTRIBUTE = word_set(
    "age alter edad idade eta leeftijd sex gender sexe sexo sesso geschlecht lat latitude long "
    "lon lng longitude population pop einwohner poblacion populacao popolazione"
)
PLACE = word_set(
    "region regions state states location country countries county province area city town village "
    "district municipality borough parish ward zone territory prefecture department division "
    "nation continent place locality neighbourhood neighborhood jurisdiction governorate oblast "
    "canton commune admin admin0 admin1 admin2 adm0 adm1 adm2 adm3 subregion subdistrict geo "
    "geography entity boro iso iso2 iso3 fips geoid zip zipcode zcta modzcta postcode plz ags "
    "ibge nuts lga ltla where "
    "utla msoa hhs authority board trust site hospital facility clinic school lab laboratory "
    "land bundesland landkreis kreis bezirk gemeinde stadt ort kanton pays departement dep reg "
    "ville pais estado uf municipio provincia departamento comuna ccaa comunidad entidad ciudad "
    "cidade distrito regiao regione comune provincie gemeente kommun kommune lan fylke "
    "wojewodztwo powiat kraj okres регион область страна город 地域 都道府県 地区 省"
)
CUMULATIVE = word_set("cumulative cum cumul cumulated kumuliert acumulado acumulados total totale")

CASES = word_set("cases case confirmed falle casos")
OTHER_MEASURES = word_set(
    "deaths death recovered active tests tested admissions hospitalized hospitalizations "
    "hospitalisations icu rate cumulative todesfalle muertes deces"
)
MEASURE = CASES | OTHER_MEASURES

_SEPARATORS = re.compile(r"[\W_]+")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
_PIECE = re.compile(
    r"start(?:ing)?|beginn(?:ing)?|anfang|end(?:ing|e)?|stop|dat(?:e|um)|dt|week|wochen"
)
_COMPOUND = re.compile(f"(?:{_PIECE.pattern}){{2,}}")
_TOTAL = re.compile(
    r"(grand |sub ?)?(totals?|totale|totaal|totalt|totaux)( .*)?|.* total|all|sum|summe|overall"
    r"|all (ages?|age groups|regions|areas|states|counties|districts|sexes|persons|countries)"
    r"|both( sexes)?|world|global|national|nationwide|statewide|citywide|gesamt|insgesamt|alle"
    r"|ambos|les deux|ensemble|tous|todos|todas|tutti|razem|всего|итого|合計|合计"
)

# Cells that say "not known". They apply to counts and dates, never to labels: NA is Namibia.
MISSING = word_set(
    "na n/a n.a. #n/a #na <na> nan nat null none missing unknown nd n.d. nr k.a. - -- – — . .. "
    "... … : ? \\n"
) | {"", "not reported", "not available", "no data"}

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


def folded(text: str) -> str:
    """Return text in lower case, without accents and with single spaces."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(text.casefold().split())


def words(name: str) -> list[str]:
    """Split a header such as ``newCases_7day`` into folded words."""
    return re.findall(r"[^\W_]+", folded(_CAMEL.sub(" ", name)))


def means_local(name: str) -> bool:
    """Say whether a header is that of local cases, as against imported ones."""
    own, local = set(words(name)), word_set("local locally autochthonous indigenous domestic")
    return bool(own & local and not own & {"imported", "authority"})


def time_words(name: str) -> list[str]:
    """Split a header as `words` does, and also "weekstart" or "Enddatum" into their parts."""
    found = words(re.sub(r"\(.*?\)", " ", name))
    return [p for w in found for p in (_PIECE.findall(w) if _COMPOUND.fullmatch(w) else [w])]


def end_named(name: str) -> str | None:
    """Return "start" or "end" if a header names that end of an interval."""
    parts = time_words(name)
    found = set(parts)
    if not found - {"to", "from"} <= DATE:  # "valid to" names an end, and "date to review" none
        found -= {"to", "from"} - set(parts[-1:])
    return "end" if found & END else "start" if found & START else None


def mentions(name: str, vocabulary: frozenset[str]) -> bool:
    """Tell whether any word of a header is in the vocabulary."""
    return not vocabulary.isdisjoint(words(name))


def unit_named(name: str) -> str | None:
    """Return the unit of time that a header such as ``epi_week`` names, if it names one."""
    found = words(re.sub(r"\d+", " ", name))
    if len(found) > 1:  # among other words, these are seldom units
        found = [word for word in found if word not in ("an", "d", "w")]
    return next((unit for unit, names in UNITS.items() if not names.isdisjoint(found)), None)


def is_unit(header: str) -> bool:
    """Tell whether a header is no more than a unit of time, such as "Week" or "epi_week"."""
    rest = set(words(header)) - {"epi", "iso", "mmwr", "no", "nr", "num", "number"}
    if len(rest) == 2:  # as in year_week
        rest -= YEAR
    return len(rest) == 1 and any(rest <= names - {"d", "w"} for names in UNITS.values())


def is_total(label: str) -> bool:
    """Tell whether a label names the sum of other rows."""
    return bool(_TOTAL.fullmatch(_SEPARATORS.sub(" ", label.casefold()).strip()))


def month_number(word: str) -> int | None:
    """Return the month that a folded name, or its first three letters or more, stands for."""
    months = _month_prefixes().get(word, ())
    return next(iter(months)) if len(months) == 1 else None


@functools.cache
def _month_prefixes() -> dict[str, set[int]]:
    months = defaultdict(set)
    for number, names in enumerate(_MONTH_NAMES, start=1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                months[name[:length]].add(number)
    return dict(months)
