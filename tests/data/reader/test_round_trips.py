"""Seeded properties: what is written is read back, and nothing but our own errors escapes."""

import csv
import datetime
import gzip
import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epibayes.data.reading import read_counts
from epibayes.data.revisions import mend_revisions
from epibayes.errors import EpibayesError

# Random counts look cumulative, or like reporting gaps, often enough.
pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

first_days = st.dates(datetime.date(2000, 1, 1), datetime.date(2024, 1, 1))
date_forms = st.sampled_from(
    ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d", "%FT08:00Z"]
)
savings = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.sampled_from([[], [["Weekly report"], []], [["Région: north", ""]]]),
        "footnote": st.sampled_from([[], [[], ["Source: the ministry, 2020"]]]),
        "packed": st.booleans(),
    }
)


def read_back(rows, saving, date_form, **options):
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=saving["delimiter"],
        lineterminator=saving["newline"],
        quoting=saving["quoting"],
    ).writerows([*saving["title"], *rows, *saving["footnote"]])
    content = text.getvalue().encode(saving["encoding"])
    content = gzip.compress(content) if saving["packed"] else content
    return read_counts(io.BytesIO(content), dayfirst=date_form.startswith("%d"), **options)


def dates_from(first, length, step=1):
    return pd.date_range(first, periods=length, freq=f"{step}D", name="date")


@seeded
@given(
    st.lists(st.tuples(st.integers(1, 10**7), st.integers(1, 50)), min_size=2, max_size=25),
    first_days,
    st.sampled_from([1, 7]),
    date_forms,
    savings,
    st.booleans(),
    st.randoms(use_true_random=False),
)
def test_long_and_wide_tables(pairs, first, step, date_form, saving, is_wide, random):
    dates = dates_from(first, len(pairs), step)
    expected = pd.DataFrame(pairs, index=dates, columns=["01", "São Paulo, city"])
    thousands = "." if saving["delimiter"] == ";" else ","
    cells = expected.map(lambda count: f"{count:,}".replace(",", thousands))
    cells.index = dates.strftime(date_form)
    if is_wide:
        header, body = ["region", *cells.index], [[name, *cells[name]] for name in cells]
    else:
        header = ["date", "region", "cases"]
        body = [[date, name, cell] for (date, name), cell in cells.stack().items()]
    random.shuffle(body)
    frame = read_back([header, *body], saving, date_form, by="region")
    assert frame.to_dict() == expected.to_dict()
    summed = read_back([header, *body], saving, date_form)
    assert summed.to_dict() == expected.sum(axis=1).to_dict()


@seeded
@given(st.lists(st.integers(0, 5), max_size=20), first_days, date_forms, savings)
def test_line_lists(middle, first, date_form, saving):
    counts = [2, 1, *middle, 1]
    dates = dates_from(first, len(counts))
    onsets = dates.repeat(counts).strftime(date_form)[::-1]
    body = [[at + 1, onset, 20 + at % 7, "FM"[at % 2]] for at, onset in enumerate(onsets)]
    series = read_back([["id", "onset", "age", "sex"], *body], saving, date_form)
    assert series.to_dict() == dict(zip(dates, counts, strict=True))


@seeded
@given(st.lists(st.tuples(st.integers(1, 999), st.booleans()), max_size=25), first_days)
def test_running_totals_with_gaps(days, first):
    counts, reported = zip((1, True), (2, True), *days, strict=True)
    totals = pd.Series(itertools.accumulate(counts), index=dates_from(first, len(counts)))
    series = read_counts(totals[list(reported)], cumulative=True)
    assert series.cumsum().dropna().to_dict() == totals[list(reported)].to_dict()
    assert sum(span - 1 for span in series.attrs.get("spans", {}).values()) == series.isna().sum()


@seeded
@given(st.lists(st.none() | st.integers(-20, 40), max_size=25))
def test_mending_keeps_the_total_and_the_blanks(counts):
    series = pd.Series([*counts, 500], dtype=float)
    mended = mend_revisions(series)
    assert mended.sum() == series.sum()
    assert mended.isna().equals(series.isna())
    assert mended.dropna().between(0, series.dropna().clip(lower=0)).all()
    assert mend_revisions(mended).equals(mended)


PIECES = [*',,,;\t\n\n\n\r" ', *("date", "week", "year", "id", "cases", "Total", "NA", "<5", "é")]
PIECES += ["2020-03-01", "2020-03-02", "3/14/20", "2020-W53", "0", "1", "2", "-3", "1.5", "43904"]
SAMPLES = [
    "date,region,cases\n2020-03-01,a,1\n2020-03-01,b,2\n2020-03-02,a,3\n2020-03-02,b,4\n",
    "region,3/12/20,3/13/20,3/14/20\na,1,2,3\nb,4,5,6\n",
    "id,onset,region\n1,2020-03-01,a\n2,2020-03-01,b\n3,2020-03-04,a\n",
    "year,week,region,cases\n2020,52,a,1\n2020,53,a,2\n2021,1,a,3\n",
    "",
]


@settings(seeded, max_examples=400)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 90), st.integers(0, 11), st.sampled_from(PIECES)), max_size=8
    ),
    st.sampled_from([{}, {"cumulative": True}, {"totals": True}, {"by": "region"}]),
)
def test_damaged_file_gives_counts_or_our_own_error(text, edits, options):
    for at, removed, piece in edits:
        text = text[:at] + piece + text[at + removed :]
    try:
        counts = read_counts(io.StringIO(text), **options)
    except EpibayesError as error:
        assert "the stream" in str(error)
    else:
        assert (counts.fillna(0).to_numpy() % 1 == 0).all()
        assert len(set(np.diff(counts.index))) <= 1
