"""One HTML file that needs no network, put together from sections."""

import base64
import io
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from epibayes.data.gridding import label
from epibayes.files import StrPath, write_text
from epibayes.report.panels import STYLE, grid
from epibayes.text import terminal_text
from epibayes.version import __version__


class Link(NamedTuple):
    """A table's cell that leads to a file, given by its path relative to the page."""

    text: str
    path: str


@dataclass(frozen=True)
class Picture:
    """A drawing, which becomes one panel, or a whole figure, which takes the page's width.

    Panels that follow each other share rows. `description` is read out in place of the image.
    """

    content: Any
    description: str

    @classmethod
    def of(cls, description: str, draw: Any, *arguments: Any, **keywords: Any) -> "Picture":
        """Return the panel that ``draw(axes, *arguments, **keywords)`` fills."""
        return cls(lambda axes: draw(axes, *arguments, **keywords), description)


@dataclass(frozen=True)
class Table:
    """A frame. Its index shows if it has a name. Cells hold text, numbers, dates or `Link`s."""

    frame: pd.DataFrame


@dataclass(frozen=True)
class Callout:
    """A box whose `level` is "ok", "caution" or "fail", with findings and their remedies."""

    level: str
    headline: str
    items: Sequence[tuple[str, str]] = ()


@dataclass
class Section:
    """A heading and its parts: text for a paragraph, a list of texts, or the classes above."""

    title: str
    parts: list[Any] = field(default_factory=list)


def number_text(value: Any, spread: float | None = None) -> str:
    """Write a number to three figures, or to the two figures of its `spread`."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if isinstance(value, numbers.Integral) or value == 0:
        return f"{int(value):,}"
    last_place = math.floor(math.log10(abs(value))) - 2
    if spread and math.isfinite(spread):
        last_place = min(last_place, math.floor(math.log10(spread)) - 1)
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{math.floor(math.log10(abs(value))) - last_place}e}"
    if last_place > 1:
        value = round(value, -last_place)
    return f"{value:,.{max(0, -last_place)}f}"


def _cell(value: Any) -> dict[str, Any]:
    if isinstance(value, Link):
        return {"text": terminal_text(value.text), "href": f"./{quote(value.path)}"}
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return {"text": number_text(value)}
    text = "" if value is None or value is pd.NaT or value is pd.NA else terminal_text(label(value))
    return {"text": text, "long": len(text) > 28}


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    rows = [[_cell(value) for value in row] for row in frame.itertuples(index=False)]
    return {"kind": "table", "head": [label(name) for name in frame.columns], "rows": rows}


def _picture(picture: Picture) -> dict[str, Any]:
    png, wide = io.BytesIO(), isinstance(picture.content, Figure)
    figure: Any = picture.content if wide else grid([picture.content], shown=False)
    with matplotlib.rc_context(STYLE):
        figure.savefig(png, format="png", dpi=110 if wide else 150, metadata={"Software": None})
    source = base64.b64encode(png.getvalue()).decode()
    return {"source": source, "description": picture.description, "wide": wide}


def _blocks(parts: Sequence[Any]) -> list[dict[str, Any]]:
    blocks: list[dict[str, Any]] = []
    for part in parts:
        if isinstance(part, Picture):
            if not blocks or blocks[-1]["kind"] != "pictures":
                blocks.append({"kind": "pictures", "pictures": []})
            blocks[-1]["pictures"].append(_picture(part))
        elif isinstance(part, Table):
            blocks.append(_table(part.frame))
        elif part:
            kind = {Callout: "callout", list: "list"}.get(type(part), "text")
            blocks.append({"kind": kind, "part": part})
    return blocks


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("epibayes.report", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=lambda value: terminal_text(value) if type(value) is str else value,
)


def fragment(parts: Sequence[Any]) -> str:
    """Return parts as HTML for a notebook's cell."""
    return _TEMPLATES.get_template("parts.html").render(blocks=_blocks(parts))


def write_page(path: StrPath, title: str, sections: Sequence[Section], subtitle: str = "") -> Path:
    """Write the page atomically and return its path. All text is escaped."""
    shown = [(section.title, _blocks(section.parts)) for section in sections]
    html = _TEMPLATES.get_template("page.html").render(
        title=title, subtitle=subtitle, sections=[s for s in shown if s[1]], version=__version__
    )
    return write_text(path, html)
