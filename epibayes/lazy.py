"""Names that are imported on first use, which keeps ``import epibayes`` and ``--help`` quick."""

import importlib
import sys
from collections.abc import Mapping
from typing import Any


def resolve(package: str, homes: Mapping[str, str], name: str) -> Any:
    """Return a package's public name from the module that holds it, or that module itself."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    module = importlib.import_module(f"{package}.{homes[name]}")
    value = (
        module
        if homes[name].rpartition(".")[2] == name and not hasattr(module, name)
        else getattr(module, name)
    )
    setattr(sys.modules[package], name, value)
    return value
