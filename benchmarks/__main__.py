"""Run every benchmark, or those named, and print a table: ``python -m benchmarks [NAME ...]``.

Each file has ``run()``, which returns rows. It gets a process of its own, so that its peak memory
is its own too.
"""

import json
import subprocess
import sys
from pathlib import Path

# A run that falls back to PyMC's compiler would time something else than it says.
WARNINGS = "ignore", "error:The compiled log density", "error:epibayes is taking a slower route"
CHILD = """
import importlib, json, resource, sys
rows = importlib.import_module("benchmarks." + sys.argv[1]).run()
whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
peak = max(resource.getrusage(who).ru_maxrss for who in whose)
rows.append({"benchmark": "peak memory of its largest process", "ours": peak / 1024, "unit": "MB"})
print(json.dumps(rows, default=float))
"""


def figure(value: float | None, unit: str) -> str:
    return "" if value is None else f"{float(f'{value:.3g}'):,g} {unit}"


def main() -> None:
    folder = Path(__file__).parent
    names = sys.argv[1:] or sorted(path.stem for path in folder.glob("[a-z]*.py"))
    print("| Benchmark | epibayes | Peer | Its figure | Peer / epibayes |\n|---|---|---|---|---|")
    for name in names:
        command = [sys.executable, *(f"-W{rule}" for rule in WARNINGS), "-c", CHILD, name]
        done = subprocess.run(
            command, cwd=folder.parent, stdout=subprocess.PIPE, text=True, check=True
        )
        print(f"| **{name}** | | | | |")
        for row in json.loads(done.stdout.splitlines()[-1]):
            ours, peer, unit = row["ours"], row.get("peer"), row["unit"]
            ratio = figure(peer and peer / ours, "").strip()
            cells = [
                row["benchmark"],
                figure(ours, unit),
                row.get("peer_name") or "",
                figure(peer, unit),
                ratio,
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


main()
