"""NUTS without nutpie's internals, and with a density that calls Python."""

import ctypes
import dataclasses
import faulthandler
import functools
import signal
import sys
import time

import numpy as np
import nutpie
import pytest
from renaming import hide, one_warning, start_afresh

from epibayes.compiling import internals
from epibayes.compiling.density import C_TYPE, Density
from epibayes.errors import SamplingError
from epibayes.samplers.nuts import sample_nuts
from epibayes.samplers.space import Space

MODEL = "nutpie.compile_pymc.CompiledPyMCModel"


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    start_afresh(monkeypatch)
    # A deadlock holds the GIL, so only a thread outside Python can end it.
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(params=["by address", "in Python"])
def route(request):
    if request.param == "in Python":
        with one_warning("a reason"):
            internals.give_up("a reason", internals.NUTS)


def run(density, starts, advance=lambda share: None, **changes):
    settings = {"draws": 100, "tune": 100, "target_accept": 0.8, "low_rank": True, "cores": 2}
    rng = np.random.default_rng(1)
    return sample_nuts(density, starts, rng, advance=advance, **settings | changes)


def without_the_class(patch):
    hide(patch, MODEL)
    return "CompiledPyMCModel"


def with_another_field(patch):
    real = nutpie.compile_pymc.CompiledPyMCModel
    names = [item.name.replace("initial_point_func", "first") for item in dataclasses.fields(real)]
    # With defaults, so that leaving the field out would start the chains elsewhere in silence.
    patch.setattr(MODEL, dataclasses.make_dataclass("Model", [(n, object, None) for n in names]))
    return "initial_point_func"


def without_the_keyword(patch):
    real = nutpie.sample

    @functools.wraps(real)
    def sample(model, **settings):
        if "return_raw_trace" in settings:  # nutpie then refuses it in its own way
            settings["old_return_raw_trace"] = settings.pop("return_raw_trace")
        return real(model, **settings)

    patch.setattr(nutpie, "sample", sample)
    return "return_raw_trace"


def without_the_arrow_trace(patch):
    hide(patch, "nutpie._lib.PyTrace.get_arrow_trace")
    return "get_arrow_trace"


@pytest.mark.parametrize(
    "change", [without_the_class, with_another_field, without_the_keyword, without_the_arrow_trace]
)
def test_the_public_route_gives_the_same_draws(monkeypatch, school, change):
    space, shares = Space(school), []
    density, starts = space.density(True), space.initial_point + np.array([[0], [0.1], [-0.1]])
    positions, statistics = run(density, starts)
    with one_warning(change(monkeypatch)):
        for _ in range(2):
            found, noted = run(density, starts, shares.append)
    np.testing.assert_array_equal(found, positions, strict=True)
    assert list(noted) == list(statistics)
    for name, values in statistics.items():
        np.testing.assert_array_equal(noted[name], values, strict=True)
    assert shares[-1] == 1
    assert internals.can_emit()


class NormalInPython(Density):
    """A standard normal density, which is zero from `limit` on."""

    def __init__(self, limit=np.inf):
        super().__init__([(1,)])
        self.limit, self.calls = limit, 0
        self._callback = C_TYPE(self._from_c)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def with_gradient(self, position):
        self.calls += 1
        if position[0] >= self.limit:
            return self.failure()
        return -0.5 * position[0] ** 2, -position

    def _from_c(self, size, position, slopes, value, table):
        position, slopes, value = map(ctypes.c_double.from_address, (position, slopes, value))
        value.value, (slopes.value,) = self.with_gradient(np.array([position.value]))
        return int(value.value == -np.inf)


def test_a_density_in_python_is_sampled_and_its_failures_are_divergences(route):
    positions, statistics = run(NormalInPython(limit=1), np.full((3, 1), 0.3))
    assert positions.shape == (3, 100, 1)
    assert positions.min() < -1 < 0.5 < positions.max() < 1
    np.testing.assert_allclose(statistics["lp"], -0.5 * positions[..., 0] ** 2)
    assert statistics["diverging"].any()


def test_ctrl_c_stops_chains_that_are_calling_python(route):
    def interrupt(share):
        if share > 0:
            signal.raise_signal(signal.SIGINT)

    density = NormalInPython()
    with pytest.raises(KeyboardInterrupt):
        run(density, np.full((3, 1), 0.3), interrupt, draws=10**6)
    calls = density.calls
    time.sleep(0.05)
    assert density.calls == calls


def test_a_chain_that_fails_stops_the_others(route):
    with pytest.raises(SamplingError, match="NUTS failed"):
        run(NormalInPython(limit=3), np.array([[0.3], [4.0]]), draws=10**6)
