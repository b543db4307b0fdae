"""The table of a posterior, with one row for each number in it."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from epibayes import compat
from epibayes.data.gridding import label

COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "r_hat"]


def entries(draws: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Split variables into their single numbers, such as ``beta[0]``, by chain and draw."""
    split = {}
    for name in names:
        variable = draws[name]
        labels = itertools.product(*(map(label, variable.get_index(d)) for d in variable.dims[2:]))
        columns = variable.values.reshape(*variable.shape[:2], -1)
        for at, parts in enumerate(labels):
            split[f"{name}[{', '.join(parts)}]" if parts else name] = columns[..., at]
    return split


def summarise(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Tabulate entries. One that is undefined in every draw gets no row."""
    defined = {name: values for name, values in draws.items() if not np.isnan(values).all()}
    index = pd.Index(list(defined), name="variable")
    if not defined:
        return pd.DataFrame(index=index, columns=COLUMNS, dtype=float)
    values = np.stack(list(defined.values()), axis=-1).astype(float)
    rows = values.reshape(-1, len(defined))
    with np.errstate(all="ignore"):
        moments = [rows.mean(axis=0), rows.std(axis=0, ddof=1)]
        columns = [*moments, *np.quantile(rows, [0.025, 0.5, 0.975], axis=0)]
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=False)), index=index)
    return table.assign(**compat.convergence(values))
