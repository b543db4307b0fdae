"""Time and memory of read_counts on 20 and 200 MB files, beside pandas.read_csv.

Each reading is the quickest of three fresh processes. The time is processor time without imports;
the memory is the rise of the peak resident size. Needs Linux or macOS.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

SIZES_MB = (20, 200)
DAYS = pd.date_range("2020-01-22", periods=1100)

MEASURE = """
import json, resource, sys, time, warnings
import pandas as pd
from epibayes.data.reading import read_counts

def peak():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux ru_maxrss starts from the parent's peak; VmHWM does not.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6

warnings.simplefilter("ignore")
path, options = sys.argv[1], json.loads(sys.argv[2])
before, start = peak(), time.process_time()
pd.read_csv(path) if options is None else read_counts(path, **options)
print(json.dumps([time.process_time() - start, peak() - before]))
"""


def long_lines(rng: np.random.Generator) -> Iterator[str]:
    yield "date,county,state,fips,cases,deaths\n"
    dates = DAYS.strftime("%Y-%m-%d").tolist()
    for county in range(1_000_000):
        labels = f"County {county},State {county % 50},{1001 + county:05}"
        cases = rng.poisson(rng.uniform(5, 100), len(dates)).cumsum().tolist()
        yield "".join(f"{d},{labels},{n},{n // 80}\n" for d, n in zip(dates, cases, strict=True))


def wide_lines(rng: np.random.Generator) -> Iterator[str]:
    yield "fips,county,state," + ",".join(f"{d.month}/{d.day}/{d:%y}" for d in DAYS) + "\n"
    for county in range(1_000_000):
        cases = rng.poisson(rng.uniform(5, 100), len(DAYS)).cumsum().tolist()
        labels = f"{1001 + county:05},County {county},State {county % 50}"
        yield f"{labels},{','.join(map(str, cases))}\n"


def case_lines(rng: np.random.Generator) -> Iterator[str]:
    yield "case_id,reported,age,sex,state\n"
    for first in range(0, 10**9, 10_000):
        seconds = rng.integers(0, 86_400 * len(DAYS), 10_000)
        times = (np.datetime64("2020-01-22T00:00:00") + seconds).astype(str)
        yield "".join(
            f"{first + at},{time},{s % 97},{'FM'[s % 2]},State {s % 50}\n"
            for at, (time, s) in enumerate(zip(times, seconds.tolist(), strict=True))
        )


CUMULATIVE = {"column": "cases", "cumulative": True}
FILES: dict[str, tuple[Callable[[np.random.Generator], Iterator[str]], dict[str, dict]]] = {
    "long": (
        long_lines,
        {
            "one state": {**CUMULATIVE, "where": {"state": "State 7"}},
            "by state": {**CUMULATIVE, "by": "state"},
            "by county": {**CUMULATIVE, "by": "fips"},
        },
    ),
    "wide": (
        wide_lines,
        {
            "one state": {"cumulative": True, "where": {"state": "State 7"}},
            "by state": {"cumulative": True, "by": "state"},
        },
    ),
    "line list": (case_lines, {"all rows": {}}),
}


def write(path: Path, pieces: Iterator[str], megabytes: int) -> None:
    with path.open("wb") as file:
        while file.tell() < megabytes * 1_000_000:
            file.write(next(pieces).encode())


def measure(path: Path, options: dict | None) -> list[float]:
    command = [sys.executable, "-c", MEASURE, str(path), json.dumps(options)]
    return min(json.loads(subprocess.check_output(command)) for _ in range(3))


def run() -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.csv"
        for shape, (lines, tasks) in FILES.items():
            for megabytes in SIZES_MB:
                write(path, lines(np.random.default_rng(1)), megabytes)
                peers = measure(path, None)
                for task, options in tasks.items():
                    figures = zip(measure(path, options), peers, ("s", "MB"), strict=True)
                    rows += [
                        {
                            "benchmark": f"read {shape}, {megabytes} MB, {task}",
                            "ours": ours,
                            "peer": peer,
                            "peer_name": "pandas.read_csv",
                            "unit": unit,
                        }
                        for ours, peer, unit in figures
                    ]
    return rows


if __name__ == "__main__":
    for row in run():
        print(
            "{benchmark:42} {ours:8.2f} {unit:2}  {peer_name} {peer:8.2f} {unit:2}".format(**row),
            f" ratio {row['ours'] / row['peer']:.2f}",
        )
