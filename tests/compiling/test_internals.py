"""Kernels, the store and the emitter, when Numba is not the one that they were written for."""

import ctypes
import re
import tomllib
from importlib.metadata import version

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from llvmlite import binding
from numba import types
from packaging.requirements import Requirement
from renaming import hide, one_warning, start_afresh
from support import ROOT

import epibayes as eb
from epibayes.compiling import fence, internals
from epibayes.compiling.internals import EMITTER, KERNELS, STORE, USED
from epibayes.compiling.kernels import Kernel, caller, given, owned
from epibayes.compiling.llvm import scalar_code
from epibayes.compiling.ops import KernelOp
from epibayes.errors import quietly

PATHS = [
    (part, f"{owner.replace(':', '.').rstrip('.')}.{entry.partition('/')[0]}")
    for part, owners in USED.items()
    for owner, entries in owners.items()
    for entry in entries.split()
]
NUMBER = types.float64(types.float64)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    start_afresh(monkeypatch)
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def doubled(c_interface=False):
    """Double 21 with a new kernel."""
    kernel = Kernel(lambda: lambda x: 2 * x, NUMBER, lambda: c_interface, c_interface)
    if c_interface:
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(kernel.address)(21)
    return kernel(21.0)


def test_nothing_is_missing_here():
    assert [internals.lacking(part) for part in USED] == [()] * 3
    assert internals.can_emit(["malloc", "free", "lgamma", "llvm.fabs.f64"])


@pytest.mark.parametrize(("part", "path"), PATHS)
def test_kernels_work_without_any_one_internal(monkeypatch, cache, part, path):
    hide(monkeypatch, path)
    with one_warning(f"{path} is missing"):
        assert [doubled(), doubled(c_interface=True)] == [42, 42]
        assert internals.can_emit() == (part == STORE)
    assert bool(list(cache.glob("*"))) == (part == EMITTER)


@pytest.mark.parametrize("owner", ["dispatcher.Dispatcher", "ccallback.CFunc"])
def test_a_cache_that_numba_no_longer_asks_is_noticed(monkeypatch, owner):
    hide(monkeypatch, f"numba.core.{owner}._cache")
    with one_warning("._cache"):
        assert [doubled(), doubled(c_interface=True)] == [42, 42]
        assert not internals.can_emit()


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_a_store_whose_internals_have_changed_is_passed_by(monkeypatch, name):
    doubled()
    monkeypatch.setattr(numba.core.compiler.CompileResult, name, lambda *, new_argument: None)
    with one_warning("TypeError"):
        assert [doubled(), doubled(c_interface=True)] == [42, 42]
        assert internals.can_emit()


def test_other_arguments_are_noticed_before_anything_is_compiled(monkeypatch):
    monkeypatch.setattr("numba.np.arrayobj._empty_nd_impl", lambda a, b, c, d, e: None)
    with one_warning("_empty_nd_impl takes other arguments"):
        assert not internals.can_emit()


def test_one_warning_names_all_that_is_missing(monkeypatch):
    hide(monkeypatch, "numba.core.serialize.dumps")
    hide(monkeypatch, "numba.core.cgutils.voidptr_t")
    with one_warning("dumps is missing, numba.core.cgutils.voidptr_t is missing"):
        assert doubled() == 42
        assert not internals.can_emit()
        internals.give_up("another reason")


def test_a_c_function_that_does_not_resolve_stops_only_the_emitter():
    with one_warning("C function no_such_function."):
        assert not internals.can_emit(["exp", "no_such_function"])
        assert not internals.can_emit()
    assert internals.usable(KERNELS)


@pytest.mark.slow
def test_a_fit_goes_through_pymc_when_a_c_function_does_not_resolve(monkeypatch):
    real = binding.address_of_symbol
    monkeypatch.setattr(binding, "address_of_symbol", lambda name: name != "free" and real(name))
    monkeypatch.setattr("epibayes.compiling.c_density._kernel_for", None)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 4), observed=[9, 12, 7, 12])
    with one_warning("C function free."):
        rate = eb.fit(model, chains=2, draws=2000, seed=1, progress=False).summary().loc["rate"]
    # The posterior is Gamma(2 + 40, 4 + 4).
    assert rate["mean"] == pytest.approx(42 / 8, abs=4 * np.sqrt(42 / 64 / rate["ess_bulk"]))


@pytest.mark.slow
def test_a_fit_goes_through_pymc_when_emitting_fails(monkeypatch):
    hide(monkeypatch, "numba.core.cgutils.alloca_once_value")
    monkeypatch.setattr(internals, "lacking", lambda part: ())  # as if it were not listed
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 4), observed=[9, 12, 7, 12])
    monkeypatch.setattr("epibayes.compiling.c_density._kernels", {})
    with one_warning("alloca_once_value"):
        rate = eb.fit(model, chains=2, draws=2000, seed=1, progress=False).summary().loc["rate"]
    assert rate["mean"] == pytest.approx(42 / 8, abs=4 * np.sqrt(42 / 64 / rate["ess_bulk"]))


@pytest.mark.slow
def test_a_workflow_passes_the_warning_on(monkeypatch, daily, quick):
    hide(monkeypatch, "nutpie.compile_pymc.CompiledPyMCModel")
    with pytest.warns(eb.EpibayesWarning, match="slower route.*CompiledPyMCModel"):
        eb.fit_regions("ode_sir", daily, **quick)


def test_the_c_functions_that_are_looked_up_are_those_that_are_called():
    texts = [path.read_text("utf-8") for path in (ROOT / "epibayes/compiling/llvm").glob("*.py")]
    named = re.findall(r'(?:\.call|_call_c|_library)\("(\w+)"', "".join(texts))
    assert {*named, *scalar_code._IN_C.lower().split()} == set(fence.C_FUNCTIONS.split())


def test_the_warning_is_not_spent_where_nobody_hears_it():
    with quietly():
        internals.give_up("a reason")
    with one_warning("a reason"):
        assert not internals.can_emit()


def test_a_fault_in_the_function_is_not_blamed_on_numba():
    with pytest.raises(numba.TypingError):
        Kernel(lambda: lambda x: x.no_such_field, NUMBER, None)(1.0)
    with pytest.raises(TypeError):
        Kernel(lambda: lambda: 1.0, NUMBER, None)(1.0)
    assert internals.can_emit()


def squares(x):
    if x[0] < 0:
        raise ZeroDivisionError("the first is negative")
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = x[i] * x[i]
    return (out,)


class Squares(KernelOp):
    gufunc_signature, kernel = "(n)->(n)", None


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "CVM"])
def test_an_operation_gives_values_and_errors_on_both_routes(monkeypatch, mode):
    def check():
        kernel = Kernel(lambda: squares, types.Tuple([owned(1)])(given(1)), lambda: "squares")
        monkeypatch.setattr(Squares, "kernel", kernel)
        x = pt.vector()
        function = pytensor.function([x], Squares()(x), mode=mode)
        assert function([1.0, 2, 3]).tolist() == [1, 4, 9]
        assert kernel.run(*kernel.convert([4, 5]))[0].tolist() == [16, 25]
        with pytest.raises(ZeroDivisionError, match="the first is negative"):
            function([-1.0])
        return kernel.symbol

    assert check()
    start_afresh(monkeypatch)
    hide(monkeypatch, "numba.core.callconv.CPUCallConv.call_function")
    with one_warning("call_function"):
        assert check() is None


def test_a_call_by_address_converts_its_arguments():
    signature = types.float64(types.float64, types.CPointer(types.float64), types.int32)
    scaled = Kernel(lambda: lambda by, values, at: by * values[at], signature, None, True)
    call = caller(signature)
    through = numba.njit(lambda address, values: call(address, (3, values.ctypes.data, 1)))
    assert through(scaled.address, np.array([5.0, 7.0])) == 21


def test_the_list_has_every_internal_that_the_source_names():
    listed = {step for _, path in PATHS for step in path.split(".")}
    public = r"numba(\.extending)?|llvmlite(\.binding)?"
    for path in (ROOT / "epibayes").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        imports = re.findall(r"from ((?:numba|llvmlite)\S*) import (.*)", text)
        used = {
            name
            for module, names in imports
            if not re.fullmatch(public, module)
            for name in names.split(", ")
        }
        if imports or "compiling" in path.parts[-3:]:
            owners = r"cgutils|arrayobj|context|call_conv|nrt|rtsys|serialize"
            used |= set(re.findall(rf"\b(?:{owners})\.(?=(\w+))", text))
        assert used <= listed, path


@pytest.mark.parametrize("name", ["numba", "llvmlite", "nutpie"])
def test_a_library_whose_internals_we_use_is_bounded_at_both_ends(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (line,) = (line for line in project["dependencies"] if Requirement(line).name == name)
    bounds = Requirement(line).specifier
    assert {bound.operator for bound in bounds} == {">=", "<"}
    assert version(name) in bounds
    assert f"- {line}\n" in (ROOT / "environment.yml").read_text(encoding="utf-8")
