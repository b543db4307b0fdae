"""The No-U-Turn sampler: nutpie, run on our compiled density."""

import contextlib
import dataclasses
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import nutpie
import pyarrow as pa
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel

from epibayes import compat
from epibayes.compiling.density import Density
from epibayes.compiling.kernels import Kernel, sources
from epibayes.errors import SamplingError
from epibayes.progress import Advance

STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def _record(size: int, recorded: int, position: Any, out: Any, table: Any) -> int:
    """Keep a draw as it is, and count it in the cell just before the density's table."""
    for i in range(size):
        out[i] = position[i]
    counter = numba.carray(_cell_before(table), (1,), np.int64)
    counter[0] += 1
    return 0


@numba.extending.intrinsic
def _cell_before(typing: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [context.get_constant(types.intp, -8)])

    return types.voidptr(pointer), generate


_DOUBLES = types.CPointer(types.float64)
_RECORD = Kernel(
    lambda: _record,
    types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr),
    lambda: sources(__name__),
    c_interface=True,
)


def sample_nuts(
    density: Density,
    starts: np.ndarray,
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    low_rank: bool,
    cores: int,
    advance: Advance,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Run one chain from each row of `starts`.

    Each chain is a nutpie run of its own, because nutpie does not tell its function for starting
    points which chain is asking.

    Returns
    -------
    positions : numpy.ndarray
        By chain, draw and coordinate.
    statistics : dict
        By chain and draw, under ArviZ's names.
    """
    settings = {"draws": draws, "tune": tune, "target_accept": target_accept}
    settings.update(compat.nutpie_adaptation(low_rank))
    tables = [np.append(0, density.table) for _ in starts]
    waiting = list(enumerate(rng.integers(2**62, size=len(starts))))
    running: dict[int, Any] = {}
    traces: dict[int, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                chain, seed = waiting.pop(0)
                running[chain] = nutpie.sample(
                    _for_nutpie(density, tables[chain], starts[chain]),
                    chains=1,
                    seed=int(seed),
                    progress_bar=False,
                    blocking=False,
                    return_raw_trace=True,
                    **settings,
                )
            for chain, sampler in list(running.items()):
                with contextlib.suppress(TimeoutError):
                    traces[chain] = sampler.wait(timeout=0.005).get_arrow_trace()
                    del running[chain]
            advance(sum(table[0] for table in tables) / (len(starts) * (draws + tune)))
    except RuntimeError as error:
        raise SamplingError(f"NUTS failed: {str(error).splitlines()[0]}") from error
    finally:
        for sampler in running.values():
            with contextlib.suppress(RuntimeError, ValueError):  # it is the one that failed
                sampler.cancel()

    ordered = [[pa.record_batch(part[0]) for part in traces[c]] for c in range(len(starts))]
    positions = [kept["position"].flatten().to_numpy() for kept, _ in ordered]
    statistics = {
        ours: np.array([noted[theirs].to_numpy(False)[-draws:] for _, noted in ordered])
        for theirs, ours in STATISTICS.items()
    }
    return np.reshape(positions, (len(starts), -1, density.size))[:, -draws:], statistics


def _for_nutpie(density: Density, table: np.ndarray, start: np.ndarray) -> CompiledPyMCModel:
    size = density.size
    parts = {
        "dims": {},
        "compiled_logp_func": SimpleNamespace(address=density.address),
        "compiled_expand_func": SimpleNamespace(address=_RECORD.address),
        "initial_point_func": lambda seed: start.copy(),
        "shared_data": {},
        "shared_var_keys": {},
        "user_data": table[1:],
        "n_expanded": size,
        "shape_info": (["position"], [slice(0, size)], [(size,)]),
        "logp_func": density,
        "expand_func": None,
        "_n_dim": size,
        "_shapes": {"position": (size,)},
        "_coords": {},
    }
    known = {field.name for field in dataclasses.fields(CompiledPyMCModel)}  # they vary by release
    return CompiledPyMCModel(**{name: part for name, part in parts.items() if name in known})
