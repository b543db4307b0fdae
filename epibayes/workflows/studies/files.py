"""Reading and checking a study file. docs/studies.md describes its keys."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

from epibayes.data.examples import example
from epibayes.data.reader.bytes import download
from epibayes.data.reader.reports.reading import read_reports
from epibayes.data.reading import read_for_model
from epibayes.data.regions import check_distinct
from epibayes.errors import DataError, EpibayesError, OptionError, check_choice, unknown, warn
from epibayes.files import StrPath, cache_folder, checksum, expanded, folder_named_by
from epibayes.fit_settings import settings_for
from epibayes.text import shown_path
from epibayes.workflows.studies.columns import named_columns, reading_of, said_by_column
from epibayes.workflows.studies.toml_text import read_toml

_SOURCES = ("example", "path", "address")
_ABOUT_A_FILE = (*_SOURCES, "sha256", "credit", "label", "fallback")
# Options that describe one file's layout, and so do not carry over to another file
_LAYOUT = (
    *("column", "date_column", "where", "cumulative", "dayfirst", "totals", "line_list"),
    *("zeros", "weeks", "unit", "decimal", "encoding", "sheet", "by", "group_by"),
    *("sum_over", "partial_sums", "dated_by"),
)
# Either of the first two makes the data a reporting triangle.
_OF_REPORTS = ("report_column", "delay_column", "as_of", "shape", "step", "releases", "backlog")
_READING = (*_LAYOUT, "start", "end", "mend_revisions", *_OF_REPORTS)
COMMON_KEYS = (
    *("title", "about", "analysis", "data", "series", "files", "model", "priors", "published"),
)
VARIANTS = ("quick", "full")


def builtin_studies() -> dict[str, Path]:
    """List the studies that come with the package, by name."""
    packed = Path(__file__).with_name("builtin_studies")
    folder = packed if packed.is_dir() else Path(__file__).parents[3] / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _checked(where: str, table: Any, keys: Iterable[str] | None) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise OptionError(f"{where} must be a table of keys and values, not {table!r}.")
    for key in table if keys is not None else ():
        check_choice(f"key in {where}", key, keys or ())
    return dict(table)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    nested = {k for k in changes if isinstance(base.get(k), dict) and isinstance(changes[k], dict)}
    return {**base, **changes, **{key: _merged(base[key], changes[key]) for key in nested}}


@dataclass
class Study:
    """The content of a study file, and the user's own copies of its data.

    Attributes
    ----------
    path : pathlib.Path
    content : dict
    given : dict
        A path for "data", or for a name under ``[series]`` or ``[files]``, to replace the study's.
    folders : list of pathlib.Path
        Where a download may already lie, under any name: it is found by its checksum.
    reading : dict
        Options of `read_counts` that replace the study's.
    changed : set of str
        The keys of ``[model]`` that the caller set, whose paths are not relative to the study.
    """

    path: Path
    content: dict[str, Any]
    given: dict[str, str] = field(default_factory=dict)
    folders: list[Path] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)

    @property
    def title(self) -> str:
        """The heading of its report."""
        return str(self.content.get("title", self.path.stem))

    def table(self, name: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
        """Return a table, empty if it is absent, after checking that it has only these `keys`."""
        return _checked(f"[{name}]", self.content.get(name, {}), keys)

    @property
    def model_name(self) -> str:
        """The factory."""
        if "name" not in self.table("model"):
            raise OptionError('[model] needs a name, as in name = "sirh".')
        return self.table("model")["name"]

    @property
    def model_options(self) -> dict[str, Any]:
        """The factory's keywords, with its priors and its files."""
        # Listing or printing studies does not import PyMC.
        from epibayes.models.registry import factory_named, file_options, traits_of

        options = {key: value for key, value in self.table("model").items() if key != "name"}
        if "priors" in options:
            raise OptionError("Priors go in a table of their own, [priors], not in [model].")
        build = factory_named(self.model_name)
        takes, readers = file_options(build), traits_of(build).readers
        files = [name for name in self.table("files") if name not in self.changed]
        for name in files:
            self._check_file(name, takes, options)
        paths = {name: options[name] for name in options.keys() & set(takes) - self.changed}
        columns = named_columns(paths, (), self.path.parent)
        for name in paths.keys() - columns.keys():
            options[name] = self._located(name, options[name], name in readers)
        columns |= named_columns({k: options[k] for k in self.changed & options.keys()}, ())
        for name, column in columns.items():
            if column not in self.table("series"):
                options[name] = self._read(self.series_names[0], reading_of(column))
        for name in files:
            found = self.file(name)
            options[name] = os.fspath(found) if isinstance(found, Path) else found
        if "imported" in options:
            about = {**self.about_file(self.series_names[0]), **self.reading}
            options |= said_by_column(options, about.get("column"))
        return {**options, "priors": self.table("priors")} if self.table("priors") else options

    def _check_file(self, name: str, takes: list[str], options: Mapping[str, Any]) -> None:
        """Refuse an entry of ``[files]`` that the model would not be given."""
        if name not in takes or name == "data":
            hint = unknown("file", name, takes) if takes else "That model takes no file."
            raise OptionError(f"[files.{name}] is not used by {self.model_name}. {hint}")
        if name in options:
            raise OptionError(
                f"{name} is given both as [files.{name}] and in [model]. Keep one; to run with "
                f"another file, give --data {name}=PATH."
            )

    def _located(self, option: str, value: Any, is_file: bool = False) -> Any:
        """Make the paths in an option's value relative to the study. Other text stays as it is."""
        if isinstance(value, dict):
            return {key: self._located(option, item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._located(option, item) for item in value]
        if not isinstance(value, str) or value == "-" or download.is_address(value):
            return value
        # Unlike those of Path, these functions raise no error on text that cannot be a path.
        isfile, exists = os.path.isfile, os.path.exists
        beside = self.path.parent / os.path.expanduser(value)  # noqa: PTH111
        is_like_a_path = bool(Path(value).suffix) or "/" in value
        if isfile(beside) or ((is_file or is_like_a_path) and exists(beside)):
            return os.fspath(beside)
        missing = f"{option} in [model]: there is no file {beside}."
        rule = "Paths in a study are relative to the study file."
        if (is_file or is_like_a_path) and isfile(value):  # where older studies expect it
            warn(f"{missing} That of the working folder is read. {rule}")
        elif is_file:
            raise DataError(f"{missing} {rule}")
        return value

    def fit_options(self) -> dict[str, Any]:
        """Return the ``[fit]`` table, as keywords of `fit`."""
        return self.table("fit", settings_for("run", "any", "exact", "particle"))

    @property
    def series_names(self) -> list[str]:
        """The entries of ``[series]``; or "data" alone, for a study of one series."""
        names = list(self.table("series"))
        for name in set(names) & {"data", *self.table("files")}:
            raise OptionError(f"[series.{name}] has the name of another table. Rename the series.")
        return names or ["data"]

    def _about_series(self, name: str) -> dict[str, Any]:
        """Fill in a series' table from ``[data]``, but for what describes another file."""
        keys = (*_ABOUT_A_FILE, *_READING)
        own = _checked(f"[series.{name}]", self.table("series")[name], keys)
        shared = self.table("data", keys)
        if own.keys() & set(_SOURCES) and shared.keys() & set(_SOURCES):
            shared = {k: v for k, v in shared.items() if k not in (*_ABOUT_A_FILE, *_LAYOUT)}
        return _merged(shared, own)

    def _given_for(self, name: str) -> str | None:
        """Return the user's own file for a name. That of "data" serves the series that share it."""
        own = self.table("series").get(name)
        shares = isinstance(own, dict) and not own.keys() & set(_SOURCES)
        return self.given.get(name, self.given.get("data") if shares else None)

    def about_file(self, name: str = "data") -> dict[str, Any]:
        """Return the checked table of the data, or of an entry of ``[series]`` or ``[files]``."""
        if name == "data":
            where, table = "[data]", self.table("data", (*_ABOUT_A_FILE, *_READING))
        elif name in self.table("series"):
            where, table = f"[series.{name}]", self._about_series(name)
        else:
            check_choice("entry of [files]", name, self.table("files"))
            where = f"[files.{name}]"
            table = _checked(where, self.table("files")[name], _ABOUT_A_FILE)
        sources = [table[key] for key in _SOURCES if key in table]
        is_text = all(isinstance(source, str) for source in sources)
        if not is_text or (len(sources) != 1 and self._given_for(name) is None):
            raise OptionError(f"{where} needs one of {', '.join(_SOURCES)}, as text.")
        return table

    def at_hand(self, name: str = "data") -> Any:
        """Return a file's path, or a built-in example; None if it would need a download."""
        about = self.about_file(name)
        if (given := self._given_for(name)) is not None:
            return given
        if "example" in about:
            return example(about["example"])
        if download.is_address(about.get("path")):
            raise OptionError(
                f"{shown_path(about['path'])} is no path. Give it as address = in the study."
            )
        if "path" in about:
            return self.path.parent / expanded(about["path"])
        wanted = str(about.get("sha256", "")).lower()
        folders = (*self.folders, cache_folder("downloads")) if wanted else ()
        files = (p for folder in folders for p in sorted(folder.glob("*")) if p.is_file())
        return next((p for p in files if p.stat().st_size < 1e8 and checksum(p) == wanted), None)

    def file(self, name: str = "data") -> Any:
        """Return what `at_hand` does, downloading it if need be."""
        found, about = self.at_hand(name), self.about_file(name)
        try:
            return download.fetch(about["address"], about.get("sha256")) if found is None else found
        except DataError as error:
            flag = "--data PATH" if name == "data" else f"--data {name}=PATH"
            raise DataError(f"{error} As in: epibayes run {self.path.stem} {flag}") from None

    def counts(self, **changes: Any) -> Any:
        """Read one series, or those of ``[series]`` by name; each perhaps by region or group."""
        if (names := self.series_names) == ["data"]:
            return self._read("data", changes)
        if "data" in self.given and self.given["data"] not in map(self._given_for, names):
            raise OptionError(
                f"Each series of this study has a file of its own: give --data {names[0]}=PATH."
            )
        if "column" in self.reading and len(names) > 1:
            raise OptionError("--column would hold for every series. Give it in [series.NAME].")
        counts = {}
        for name in names:
            try:
                counts[name] = self._read(name, changes)
            except DataError as error:
                raise DataError(f"[series.{name}]: {error}") from None
        check_distinct(counts)
        return counts

    def _read(self, name: str, changes: Mapping[str, Any]) -> Any:
        about, given = self.about_file(name), self._given_for(name)
        is_relaid = name == "data" and self.reading.keys() & {"column", "where", "cumulative"}
        dropped = set(_LAYOUT) - {"by", "group_by"} if is_relaid else ()
        own = {k: v for k, v in about.items() if k in _READING and k not in dropped}
        options = {**own, **self.reading, **changes}
        if name != "data" and "where" in self.reading:  # a series may be chosen by its own filter
            options["where"] = {**own.get("where", {}), **self.reading["where"]}
        is_own = given is None or checksum(expanded(given)) == about.get("sha256", "")
        source = self.file(name)
        if options.keys() & _OF_REPORTS:
            return _read_triangle(source, options)
        try:
            counts = read_for_model(source, **options)
        except EpibayesError as error:
            if is_own or dropped or name != "data":
                raise
            hint = "For a file that is not laid out as the study's own, give --column."
            raise type(error)(f"{error} {hint}") from None
        for series in counts.values() if isinstance(counts, dict) else [counts]:
            series.name = about.get("label", series.name)
            if "credit" in about and is_own:
                series.attrs["credit"] = about["credit"]
        return counts


def _read_triangle(source: Any, options: Mapping[str, Any]) -> Any:
    given = {key: value for key, value in options.items() if value is not None}
    if not given.keys() & _OF_REPORTS[:2]:
        key = next(key for key in _OF_REPORTS if key in options)
        raise OptionError(f"{key} is for a reporting triangle, which needs report_column too.")
    for key in given:
        check_choice("key of a reporting triangle", key, signature(read_reports).parameters)
    return read_reports(source, **given)


def load_study(
    study: StrPath, data: Any = None, *, variant: str | None = None, reading: Any = None
) -> Study:
    """Read a study file or a built-in study; see `epibayes.run_study` for the arguments."""
    path, built_in = expanded(study), builtin_studies()
    if not path.is_file():
        if (name := str(study).replace("-", "_")) not in built_in:
            hint = unknown("built-in study", shown_path(name), built_in)
            raise OptionError(f"There is no file {shown_path(study)}. {hint}")
        path = built_in[name]
    content = read_toml(path)
    variants = {name: _checked(f"[{name}]", content.pop(name, {}), None) for name in VARIANTS}
    if variant is not None:
        check_choice("variant", variant, VARIANTS)
        content = _merged(content, variants[variant])
    loaded = Study(path, content, reading=dict(reading or {}))
    for item in [data] if isinstance(data, str | os.PathLike) else data or ():
        name, _, place = os.fspath(item).partition("=")
        if not (place and name in (*loaded.table("files"), *loaded.table("series"))):
            name, place = "data", os.fspath(item)
        folder = expanded(place)
        if not folder.is_dir():
            loaded.given[name], folder = place, folder.parent
        loaded.folders.append(folder)
    loaded.folders += filter(None, [folder_named_by("EPIBAYES_DATA")])
    return loaded
