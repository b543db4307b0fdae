"""Values by group, and the contact matrix, checked against the groups' names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.notes import listed, quoted
from epibayes.dynamics.compartments import Compartments
from epibayes.errors import OptionError, check_flag, unknown, warn
from epibayes.text import variable_stems

# A matrix is taken to be transposed if that leaves less than this proportion of its imbalance.
_TRANSPOSED = 1 / 3
_LEAST_IMBALANCE = 0.1
# Without these, "<65" would lend its name to "65+". The longer signs come first.
_SIGNS = {"<=": "up to ", "≤": "up to ", ">=": "", "<": "under ", ">": "over "}


def stems_of(groups: Sequence[str]) -> dict[str, str]:
    """Give each group the end of its variables' names, as ``under_5`` for "<5"."""
    spelled = [re.sub("|".join(_SIGNS), lambda sign: _SIGNS[sign[0]], name) for name in groups]
    stems = variable_stems(spelled if len({*spelled}) == len(groups) else groups)
    return dict(zip(groups, stems.values(), strict=True))


def from_xarray(value: Any) -> Any:
    """Turn an xarray array into its like in pandas, or into plain numbers if it has no labels."""
    if not isinstance(value, xr.DataArray):
        return value
    return value.to_pandas() if value.indexes and value.ndim <= 2 else value.values


def is_labelled(value: Any) -> bool:
    """Say whether a value has entries by name, and not by position."""
    value = from_xarray(value)
    return _has_labels(value.index) if isinstance(value, pd.Series) else isinstance(value, Mapping)


def _has_labels(axis: pd.Index) -> bool:
    return axis.name is not None or not axis.equals(pd.RangeIndex(len(axis)))


def in_group_order(table: Any, groups: Sequence[str], subject: str) -> Any:
    """Return a table whose columns have labels as an array in the order of the groups."""
    table = from_xarray(table)
    if not isinstance(table, pd.DataFrame) or not _has_labels(table.columns):
        return table
    return table.iloc[:, positions_of(table, groups, subject)].to_numpy()


def positions_of(labels: Any, groups: Sequence[str], subject: str) -> list[int]:
    """Return where each group stands among labels that must be those of the groups."""
    names = [str(label) for label in labels]
    for name in names:
        if name not in groups:
            raise unknown(f"group in {subject}", name, groups)
        if names.count(name) > 1:
            raise OptionError(f"The group {quoted(name)} stands twice in {subject}.")
    if missing := [name for name in groups if name not in names]:
        raise OptionError(f"There is no entry in {subject} for {listed(missing)}.")
    return [names.index(name) for name in groups]


def for_each_group(value: Any, groups: Sequence[str], subject: str) -> list[Any]:
    """Return the entries of a list, a mapping or a Series in the order of the groups."""
    if is_labelled(value := from_xarray(value)):
        labels, entries = [label for label, _ in value.items()], [item for _, item in value.items()]
        return [entries[at] for at in positions_of(labels, groups, subject)]
    entries = list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    if len(entries) != len(groups):
        raise OptionError(
            f"Give {subject} one value for each of the {len(groups)} groups "
            f"({listed(list(groups))}), not {len(entries)}."
        )
    return entries


def contact_matrix(
    contacts: Any, compartments: Compartments, sizes: Any = None, reciprocal: Any = False
) -> np.ndarray | None:
    """Check a contact matrix, and return it in the order of the groups; None if no rate needs one.

    Parameters
    ----------
    contacts : array, pandas.DataFrame or mapping of mappings
        The contacts that one person of the row's group has with people of the column's group.
    compartments : Compartments
    sizes : numpy.ndarray, optional
        The people in each group.
    reciprocal : bool
        Average the total contacts of i with j and those of j with i, which must be equal.
    """
    check_flag("reciprocal", reciprocal)
    if not compartments.mixed:
        if contacts is not None or reciprocal:
            raise OptionError(
                'contacts has no use unless a rate mixes groups, as "beta * contact(I / N)" does.'
            )
        return None
    if contacts is None:
        raise OptionError(f"{next(iter(compartments.mixed))} needs a matrix: give contacts=.")
    matrix = _in_order(contacts, compartments.groups)
    if sizes is None:
        if reciprocal:
            raise OptionError("reciprocal needs the groups' sizes as fixed numbers.")
        return matrix
    people = np.broadcast_to(sizes, len(matrix))[:, None]
    imbalance = _imbalance(matrix * people)
    if imbalance > _LEAST_IMBALANCE and _imbalance(matrix.T * people) < _TRANSPOSED * imbalance:
        warn(
            "contacts looks transposed: with these groups' sizes, its transpose is much nearer to "
            "reciprocal. A row must hold the contacts of one person in that row's group."
        )
    return (matrix * people + (matrix * people).T) / (2 * people) if reciprocal else matrix


def _imbalance(totals: np.ndarray) -> float:
    """Return the proportion by which the two counts of the contacts between groups differ."""
    between = totals - np.diag(np.diag(totals))
    return float(abs(between - between.T).sum() / max(between.sum(), 1e-300))


def _in_order(contacts: Any, groups: Sequence[str]) -> np.ndarray:
    if isinstance(contacts, Mapping):
        rows = zip(groups, for_each_group(contacts, groups, "the rows of contacts"), strict=True)
        contacts = [for_each_group(row, groups, f"row {quoted(g)} of contacts") for g, row in rows]
    contacts = from_xarray(contacts)
    if isinstance(contacts, pd.DataFrame) and any(map(_has_labels, contacts.axes)):
        by_row = positions_of(contacts.index, groups, "the rows of contacts")
        contacts = contacts.iloc[by_row, positions_of(contacts, groups, "the columns of contacts")]
    try:
        matrix = np.array(contacts, dtype=float, order="C")
    except (TypeError, ValueError):
        raise OptionError(
            f"contacts must be a square matrix of fixed numbers, not {contacts!r:.80}."
        ) from None
    if matrix.shape != (len(groups),) * 2:
        raise OptionError(
            f"contacts must have a row and a column for each of the {len(groups)} groups, but its "
            f"shape is {matrix.shape}."
        )
    if (bad := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))).size:
        row, column = bad[0]
        raise OptionError(
            f"contacts must be finite and not negative, but those of {quoted(groups[row])} with "
            f"{quoted(groups[column])} are {matrix[row, column]:g}."
        )
    if not matrix.any():
        raise OptionError("contacts is all zeros, so nobody meets anybody.")
    return matrix
