import numpy as np
import pytest

from epibayes.compiling.interpreter import evaluate


@pytest.fixture
def value_at():
    """Evaluate a model's variable, or any graph, at values of the free variables."""

    def value(model, wanted, point):
        graph = model[wanted] if isinstance(wanted, str) else wanted
        return evaluate([graph], {rv: np.asarray(point[rv.name], float) for rv in model.free_RVs})[
            0
        ]

    return value
