"""The regions' folders. Only the caller writes them: a worker sends its files with its result."""

import hashlib
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from epibayes.errors import OptionError
from epibayes.files import checksum, write_bytes, write_text
from epibayes.fitting import Fit
from epibayes.text import file_names
from epibayes.workflows.outputs import write_outputs
from epibayes.workflows.tasks import store as task_store

_FILES = ("posterior.nc", "summary.csv", "forecast.csv", "report.html")
_UNFINISHED = {
    "index.html": "<!doctype html><p>The latest run has not finished. Run it again.</p>\n",
    "regions.csv": "",
}


def packed_outputs(fit: Fit, forecast: int, title: str) -> dict[str, bytes]:
    """Return the content of a region's files, by name."""
    with tempfile.TemporaryDirectory(prefix="epibayes-") as folder:
        write_outputs(fit, folder, forecast=forecast, title=title)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


class RegionFolders:
    """A folder for each region under `root`, and the records that say whose files they hold."""

    def __init__(self, root: Path, regions: Collection[str]) -> None:
        self.root = root
        self.of = {name: root / stem for name, stem in file_names(regions).items()}
        # No region's folder begins with a dot or an underscore.
        self.tasks, self.earlier = root / ".tasks", root / "_earlier"

    def receive(self, region: str, record: Mapping[str, Any]) -> dict[str, Any]:
        """Write the files that a task sent, and return its record with their checksums."""
        folder, files = self.of[region], record["files"]
        for name in _FILES:
            if name in files:
                write_bytes(folder / name, files[name])
            elif (folder / name).is_file():
                _remove(folder / name)
        # The overview of an earlier run would pass for this one's, were this one cut short.
        for name, text in _UNFINISHED.items():
            if (self.root / name).is_file():
                write_text(self.root / name, text)
        return {**record, "files": _checksums(folder), "stamp": _stamp(folder)}

    def holds(self, region: str, record: Mapping[str, Any]) -> bool:
        """Say whether a finished region has its files; bring them back if they were set aside."""
        folder = self.of[region]
        if _checksums(folder) == record["files"]:
            return True
        if found := _checksums(self.earlier / folder.name) == record["files"]:
            _move(self.earlier / folder.name, folder)
            with suppress(OSError):
                self.earlier.rmdir()
        return found

    def set_aside(self, failed: Collection[str]) -> list[str]:
        """Move the earlier fits of regions that could not be fitted now, and name those."""
        stale = [name for name in failed if (self.of[name] / "summary.csv").is_file()]
        for name in stale:
            _move(self.of[name], self.earlier / self.of[name].name)
        return stale

    def left_over(self, fitted: Collection[str]) -> list[str]:
        """Name the folders in which an earlier run left the fits of other regions."""
        current = [self.of[name] for name in fitted]
        others = [path.parent for path in sorted(self.root.glob("*/summary.csv"))]
        others = [folder for folder in others if not any(map(folder.samefile, current))]
        stamps = set()
        for path in self.tasks.glob("*.json") if others else ():
            with suppress(LookupError):
                stamps.add(task_store.load(path)["stamp"])
        # Only the records tell a region's folder from any other fit that is kept here.
        return [folder.name for folder in others if _stamp(folder) in stamps - {None}]


def _checksums(folder: Path) -> dict[str, str | None]:
    return {name: checksum(folder / name) for name in _FILES}


def _stamp(folder: Path) -> str | None:
    """Tell one fit's tables from another's, as the records of every release do."""
    files = (folder / "summary.csv", folder / "forecast.csv")
    with suppress(OSError):
        return hashlib.sha256(b"".join(f.read_bytes() for f in files if f.is_file())).hexdigest()
    return None


def _remove(path: Path) -> None:
    try:
        path.unlink()
    except OSError as error:
        raise OptionError(f"Cannot remove the outdated {path}: {error.strerror}.") from error


def _move(source: Path, target: Path) -> None:
    """Move a fit's files in place of another's. Any files of the user's own stay."""
    try:
        target.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            if (source / name).exists():
                (source / name).replace(target / name)
            else:
                (target / name).unlink(missing_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot move {source} to {target}: {error.strerror}.") from error
    with suppress(OSError):
        source.rmdir()
