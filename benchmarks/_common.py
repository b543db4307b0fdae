"""What several benchmarks share."""

import os
import time
from collections.abc import Callable
from pathlib import Path

REAL_DATA = Path(os.environ.get("EPIBAYES_DATA", Path(__file__).parents[2] / "shared/data/studies"))


def row(
    name: str, ours: float, unit: str, peer_name: str | None = None, peer: float | None = None
) -> dict:
    return {"benchmark": name, "ours": ours, "unit": unit, "peer_name": peer_name, "peer": peer}


def seconds(work: Callable[[], object], calls: int = 1, repeats: int = 1) -> float:
    """Return the time of one call, in the quickest of several batches."""
    batches = []
    for _ in range(repeats):
        began = time.perf_counter()
        for _ in range(calls):
            work()
        batches.append((time.perf_counter() - began) / calls)
    return min(batches)
