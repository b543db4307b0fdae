"""A fit as one NetCDF file. docs/saved-format.md describes it."""

import datetime
import hashlib
import io
import json
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epibayes import tagged_json
from epibayes.data.reports import Reports
from epibayes.dynamics.compartments import Compartments
from epibayes.errors import DataError, EpibayesError, OptionError
from epibayes.files import StrPath, expanded, write_bytes
from epibayes.models.priors import Prior
from epibayes.text import shown_path

FORMAT_VERSION = 1
_ONE_WRITER = threading.Lock()  # Dask's settings are shared by all threads
_BUILT_IN: dict[str, Any] = {"Prior": Prior, "Compartments": Compartments, "Reports": Reports}


def _spell_out(value: Any) -> Any:
    kind = type(value).__name__
    parts: Any
    if isinstance(value, range | set | frozenset):
        kind, parts = "list", list(value)
    elif isinstance(value, Path):
        kind, parts = "str", str(value)
    elif kind in _BUILT_IN:
        parts = value.to_dict()
    else:
        raise OptionError(f"A fit cannot be saved with a {kind} among its model's options.")
    return tagged_json.encode([kind, parts], _spell_out)


def _build(spelt: list[Any]) -> Any:
    kind, parts = spelt
    return parts if kind in ("list", "str") else _BUILT_IN[kind](**parts)


def to_text(value: Any) -> str:
    """Spell out a value as a saved fit holds it."""
    return json.dumps(tagged_json.encode(value, _spell_out))


def _checksum(groups: Mapping[str, xr.Dataset], record: str) -> str:
    """Hash the numbers, since HDF5 does not notice when one of them is changed."""
    digest = hashlib.sha256(record.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(group.data_vars):
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").tobytes())
    return digest.hexdigest()


@contextmanager
def _apart_from_dask() -> Iterator[None]:
    """Keep xarray from asking a cluster for a lock, which fails for a file in memory."""
    config = sys.modules.get("dask.config")
    with _ONE_WRITER, config.set(scheduler="synchronous") if config else nullcontext():
        yield


def _with_plain_labels(group: xr.Dataset) -> xr.Dataset:
    """Turn labels that NetCDF cannot hold, such as age bands, into dates or else into text."""
    for name, labels in group.coords.items():
        kinds = set(map(type, labels.values.flat)) if labels.dtype == object else {str}
        if kinds == {datetime.date}:
            group = group.assign_coords({name: labels.astype("datetime64[ns]")})
        elif not all(issubclass(kind, str) for kind in kinds):
            texts = np.reshape([str(label) for label in labels.values.flat], labels.shape)
            group = group.assign_coords({name: (labels.dims, texts)})
    return group


def write_fit(path: StrPath, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]) -> Path:
    """Write ArviZ's groups, with all else as JSON among the file's attributes."""
    text = to_text(record)
    attributes = {
        "epibayes_format": FORMAT_VERSION,
        "epibayes_record": text,
        "epibayes_groups": " ".join(groups),
        "epibayes_sha256": _checksum(groups, text),
    }
    plain = {name: _with_plain_labels(group) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **plain})
    # HDF5 crashes the process after a write that fails, so it never sees the disk.
    with _apart_from_dask():
        tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
    # Not getbuffer: Python 3.12.1 crashes when it collects one that a traceback held.
    return write_bytes(path, content.getvalue())


def read_fit(path: StrPath) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Read what `write_fit` wrote, whole, and close the file."""
    file = expanded(path)
    if not file.is_file():
        raise DataError(f"There is no saved fit at {shown_path(path)}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            attributes = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        if "epibayes_format" not in attributes:
            raise DataError(f"{file} is a NetCDF file, but not one that Fit.save wrote.")
        if attributes["epibayes_format"] > FORMAT_VERSION:
            raise DataError(
                f"{file} has format version {attributes['epibayes_format']}, and this epibayes "
                f"reads up to {FORMAT_VERSION}. Upgrade epibayes."
            )
        ours = {name: groups[name] for name in attributes["epibayes_groups"].split()}
        if _checksum(ours, text := attributes["epibayes_record"]) != attributes["epibayes_sha256"]:
            raise ValueError("its checksum does not match")
        return groups, tagged_json.decode(json.loads(text), _build)
    except EpibayesError:
        raise
    except Exception as error:  # HDF5 raises all kinds, depending on where the damage is
        raise DataError(f"{file} is damaged, or is not a saved fit: {error}") from error
