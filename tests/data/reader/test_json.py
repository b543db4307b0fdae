"""JSON in the shapes that dashboards serve."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from epibayes.data import limits
from epibayes.data.notes import Notes
from epibayes.data.reader.table.json_text import read_json
from epibayes.data.reading import read_table
from epibayes.errors import DataError, EpibayesWarning, OptionError

EXPECTED = {"2020-03-13": 987, "2020-03-14": 1234, "2020-03-15": 1100}
RECORDS = [{"date": date, "cases": cases} for date, cases in EXPECTED.items()]
ROWS = list(map(list, EXPECTED.items()))
PLAIN = json.dumps(RECORDS)
FRAME = pd.DataFrame(RECORDS).astype({"date": "datetime64[ns]"})
HOUR = 3_600_000
STAMPS = {1_584_057_600_000 + 24 * HOUR * at: n for at, n in enumerate(EXPECTED.values())}


def by_date(series):
    return {f"{date:%Y-%m-%d}": value for date, value in series.items()}


def text(document):
    return document if isinstance(document, str | bytes) else json.dumps(document)


def arcgis(name="Meldung", hours=0, **more):
    features = [
        {"attributes": {"OBJECTID": at, name: stamp + hours * HOUR, "cases": n}, "geometry": {}}
        for at, (stamp, n) in enumerate(STAMPS.items(), start=1)
    ]
    fields = [{"name": "Meldung", "type": "esriFieldTypeDate", "length": 8}]
    return {"spatialReference": {"wkid": 4326}, "fields": fields, "features": features, **more}


def ckan(total):
    fields = [{"id": "date", "type": "timestamp"}, {"id": "cases", "type": "numeric"}]
    links = {"start": "/search", "next": "/search?offset=100"}
    result = {"fields": fields, "records": RECORDS, "_links": links, "total": total}
    return {"success": True, "result": result}


FORMS = {
    "records": RECORDS,
    "envelope": {"length": 3, "body": RECORDS, "pagination": {"next": None, "last": "/?page=1"}},
    "deep envelope": {"a": {"b": {"c": RECORDS}}, "notes": [{"text": "Provisional"}], "tags": []},
    "total of cases": {"total": 3321, "next_update": "2020-03-16", "data": RECORDS},
    "header, then records": [{"page": 1, "pages": 1, "total": 3}, RECORDS],
    "ckan": ckan(3),
    "odata": {"@odata.context": "$metadata", "@odata.count": 3, "value": RECORDS},
    "arcgis": arcgis(exceededTransferLimit=False),
    "arcgis, midnight in the west": arcgis(hours=5),
    "arcgis, not declared": arcgis("report_date", hours=12),
    "geojson": {
        "type": "FeatureCollection",
        "features": [
            {"type": "Feature", "id": at, "geometry": {"coordinates": [1, 2]}, "properties": record}
            for at, record in enumerate(RECORDS)
        ],
    },
    "socrata": [{"date": f"{date}T00:00:00.000", "cases": f"{n}.0"} for date, n in ROWS],
    "socrata export": {
        "meta": {"view": {"columns": [{"id": 7, "name": "date"}, {"id": 8, "name": "cases"}]}},
        "data": ROWS,
    },
    "lines": "\r\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "nested": [{"date": date, "cases": {"new": n}} for date, n in ROWS],
    "columns": {"date": list(EXPECTED), "cases": list(EXPECTED.values())},
    "rows": [["date", "cases"], *ROWS],
    "keyed by date": {"cases": EXPECTED},
    "split": FRAME.to_json(orient="split", date_format="iso"),
    "split with index": {
        "columns": ["n"],
        "index": list(STAMPS),
        "data": [row[1:] for row in ROWS],
    },
    "table": FRAME.to_json(orient="table"),
    "pandas' default": FRAME.to_json(date_format="iso"),
    "thousands as text": PLAIN.replace("1234", '"1,234"'),
    "floats": PLAIN.replace("987", "987.000").replace("1234", "1.234e3"),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "csv in brackets": "[date],[cases]\n" + "".join(f"{date},{n}\n" for date, n in ROWS),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_same_series(read, form):
    assert by_date(read(text(FORMS[form]))) == EXPECTED


@pytest.mark.parametrize("cell", [', "cases": null', ', "cases": NaN', ""])
def test_null_is_missing(read, cell):
    np.testing.assert_array_equal(read(PLAIN.replace(', "cases": 1234', cell)), [987, np.nan, 1100])


def test_cells_stay_text(saved):
    records = [
        {"code": "01", "area": None, "final": True, "tags": ["a"], "id": 202003141200},
        {"code": "NA", "area": {"name": "Erongo"}, "final": False, "id": 1584057600123},
    ]
    table = read_table(saved(text(records)))
    assert table.to_dict("index") == {
        1: {"code": "01", "final": "true", "id": "202003141200", "area.name": ""},
        2: {"code": "NA", "final": "false", "id": "1584057600123", "area.name": "Erongo"},
    }
    assert table.attrs["notes"] == ["Left out the lists under 'tags'."]


def test_point_of_a_number_is_decimal_but_that_of_text_is_in_doubt(read):
    number, written = PLAIN.replace("1234", "1.234"), PLAIN.replace("1234", '"1.234"')
    for decimal in (None, ","):
        with pytest.raises(DataError, match=r"row 2 .*is not a"):
            read(number, column="cases", decimal=decimal)
    with pytest.raises(DataError, match="--decimal"):
        read(written)
    assert by_date(read(written, decimal=",")) == EXPECTED


def test_midnight_in_the_east_is_doubted(read):
    with pytest.warns(EpibayesWarning, match="23:00 UTC.*one day too early"):
        assert by_date(read(text(arcgis(hours=23)))) == EXPECTED


def test_several_lists_need_a_choice(read):
    deaths = [{"date": date, "n": 1} for date in EXPECTED]
    content = text({"result": {"cases": RECORDS, "deaths": deaths}})
    with pytest.raises(OptionError, match=r"'result.cases', 'result.deaths'.*--sheet"):
        read(content)
    assert read(content, sheet="Deaths").tolist() == [1, 1, 1]
    assert by_date(read(content, sheet="result.cases")) == EXPECTED
    for wrong in (content, PLAIN):
        with pytest.raises(OptionError, match="Unknown sheet 'tests'"):
            read(wrong, sheet="tests")


def test_records_under_each_region(read):
    regions = [
        {"region": "01", "cases": 3321, "days": RECORDS},
        {"region": "02", "cases": 987, "days": RECORDS[:1]},
        {"region": "03", "cases": 0, "days": None},
    ]
    content = text({"data": regions})
    assert by_date(read(content, where={"region": "01"})) == EXPECTED
    assert read(content, where={"region": "02"}, sheet="data").tolist() == [987]


def test_dated_records_with_lists_inside_need_a_choice(read):
    ages = [{"age": "young", "n": 1}, {"age": "old", "n": 2}]
    content = text({"data": [record | {"ages": ages} for record in RECORDS]})
    with pytest.raises(OptionError, match=r"'data', 'data.ages'.*--sheet"):
        read(content)
    assert by_date(read(content, sheet="data")) == EXPECTED
    assert read(content, sheet="ages").tolist() == [3, 3, 3]


@pytest.mark.parametrize(
    "reply",
    [
        arcgis(exceededTransferLimit=True),
        ckan(250),
        {"count": 3, "next": "/?page=2", "results": RECORDS},
        {"next": None, "previous": "/?page=1", "results": RECORDS},
        {"@odata.nextLink": "/?skip=3", "value": RECORDS},
        {"_links": {"next": {"href": "/2"}}, "data": RECORDS},
        {"links": [{"rel": "next", "href": "/2"}], "data": RECORDS},
        {"meta": {"total_count": 4}, "data": RECORDS},
        [{"page": 1, "pages": 2}, RECORDS],
        [{"has_more": True, "data": RECORDS}],
    ],
)
def test_one_page_of_several_is_doubted(read, reply):
    with pytest.warns(EpibayesWarning, match="one page of several: it has 3 records"):
        assert by_date(read(text(reply))) == EXPECTED


def test_default_page_of_socrata_is_doubted():
    notes = Notes()
    read_json("https://example.org/a.json", text(RECORDS[:1] * 1000).encode(), None, notes)
    assert "$limit" in notes.doubts["one page"]


REFUSED = {
    "error": ({"error": {"code": 400, "message": "Invalid query"}}, "error: 'Invalid query'"),
    "errors": ({"errors": [{"message": "No such field"}], "data": None}, "No such field"),
    "message": ({"message": "Forbidden"}, "Forbidden"),
    "no features": (arcgis() | {"features": []}, "no list of records"),
    "empty": ("[]", "no list of records"),
    "empty records": ("[{}, {}]", "no rows of data"),
    "cut": (PLAIN[:-8], "line 1.*not valid JSON.*cut short"),
    "cut line": (FORMS["lines"][:-5], "line 3.*cut short"),
    "stray value": ([*RECORDS, 5], "no list of records"),
    "key twice": (PLAIN.replace("987", '987, "cases": 5'), "key 'cases' twice"),
    "dotted key twice": ([{"a.b": 1, "a": {"b": 2}}], "twice"),
    "uneven columns": ({"date": list(EXPECTED), "n": [1, 2]}, "'date' has 3, 'n' has 2"),
    "uneven rows": ([["date", "n"], ["2020-03-13"]], "row 1: .*1 value"),
    "list for a count": (PLAIN.replace("1234", "[1234]"), "row 2: 'cases' is a list"),
    "infinity": (PLAIN.replace("987", "Infinity"), "row 1 .*is not a count"),
    "huge exponent": (PLAIN.replace("987", "1e999"), "row 1 .*is not a count"),
    "huge integer": (PLAIN.replace("987", "9" * 5000), "row 1 .*is not a count"),
    "deep lists": ("[" * 100_000, "nested too deeply"),
    "deep objects": ("[" + '{"a":' * 200 + "1" + "}" * 200 + "]", "nested too deeply"),
    "half a character": ('[{"a": "\\ud800"}]', "half of a character"),
    "half a key": ('[{"\\ud800": 1}]', "half of a character"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_error_names_the_file_and_the_cause(read, case):
    document, cause = REFUSED[case]
    with pytest.raises(DataError, match=rf"file\.dat.*{cause}"):
        read(text(document))


@pytest.mark.parametrize("limit", ["MAX_JSON_BYTES", "MAX_JSON_CELLS", "MAX_CELLS", "MAX_COLUMNS"])
def test_limit_is_named(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(DataError, match="limit of 1 "):
        read(PLAIN)


def test_long_field_is_not_repeated_without_end(read):
    with pytest.raises(DataError, match="bytes when unpacked"):
        read(text([{"region": "x" * 100_000, "days": RECORDS * 1000}]))
