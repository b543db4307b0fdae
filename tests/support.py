"""Helpers that several test files share."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
REAL_DATA = ROOT.parent / "shared" / "data"


def real_data(name):
    """Return the path of a real data file, or skip the test where the data are absent."""
    path = REAL_DATA / name
    if not path.exists():
        pytest.skip(f"needs the data file {name}")
    return path
