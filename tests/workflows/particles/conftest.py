import pytest


@pytest.fixture(scope="session")
def school(stochastic_school):
    return stochastic_school
