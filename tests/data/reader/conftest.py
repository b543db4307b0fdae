import warnings

import pytest

from epibayes.data.reading import read_counts
from epibayes.errors import EpibayesWarning


@pytest.fixture(autouse=True)
def unexpected_doubts_fail(request):
    """A warning that a test does not expect is a false alarm."""
    with warnings.catch_warnings():
        if not request.node.get_closest_marker("filterwarnings"):
            warnings.simplefilter("error", EpibayesWarning)
        yield


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file whose name says nothing about its kind."""

    def save(content):
        path = tmp_path / "file.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_counts(saved(content), **options)


@pytest.fixture
def daily(read):
    """Read values that stand on consecutive days from 2020-03-01."""

    def read_daily(*values, header="cases", **options):
        rows = [f"2020-03-{day:02},{value}" for day, value in enumerate(values, start=1)]
        return read("\n".join([f"date,{header}", *rows]), **options)

    return read_daily
