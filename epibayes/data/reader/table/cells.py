"""A column as its distinct texts and a code a row, so that each text is looked at once."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.data.reader.dates.forms import recognise
from epibayes.data.vocabulary import MISSING

Kind = Literal["blank", "date", "number", "text"]

SUPPRESSED_TEXT = re.compile(
    r"(?:[<>≤≥]=?|less than|fewer than|under) ?\d+|\d+ ?(?:-|–|to) ?\d+|\*+|x+|s|c|\[[a-z]\]"
    r"|supp\w*\.?|masked|redacted|censored|withheld",
    re.IGNORECASE,
)
_NUMBER_TEXT = re.compile(r"['(<>≤≥]?=? ?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[)%*]?")
_MOST_NAMES = 200_000  # a column with more distinct texts names cases, not places
_SPACES = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


@dataclass(frozen=True, eq=False)
class Cells:
    """Row ``i`` holds ``distinct[codes[i]]``. Texts are trimmed, and a null is empty text."""

    codes: np.ndarray
    distinct: pa.Array

    @classmethod
    def of(cls, column: pa.Array | pa.ChunkedArray) -> "Cells":
        """Encode an Arrow column of text, numbers or dates."""
        encoded = pc.dictionary_encode(column)
        if isinstance(encoded, pa.ChunkedArray):
            encoded = encoded.combine_chunks()
        texts, codes = as_text(encoded.dictionary), encoded.indices
        if codes.null_count:
            codes = codes.cast(pa.int32()).fill_null(len(texts))
            texts = pa.concat_arrays([texts, pa.array([""])])
        cells = cls(codes.to_numpy(), texts)
        trimmed = pc.utf8_trim(texts, _SPACES)
        if not pc.all(pc.string_is_ascii(trimmed), min_count=0).as_py():
            # One name must not become two regions by its kind of space.
            trimmed = pc.replace_substring_regex(trimmed, "[\xa0\u2007\u2009\u202f]", " ")
        is_clean = pa.types.is_string(column.type) and not column.null_count
        return cells if is_clean and trimmed.equals(texts) else cells.rewritten(trimmed)

    def rewritten(self, texts: pa.Array) -> "Cells":
        """Replace each distinct text, and merge those that become equal."""
        merged = texts.dictionary_encode()
        return Cells(merged.indices.to_numpy()[self.codes], merged.dictionary)

    def spelt_alike(self) -> "Cells":
        """Give texts that are `comparable` the spelling that most of their rows have."""
        if len(self.distinct) > _MOST_NAMES:
            return self
        is_plain = not pc.any(pc.match_substring_regex(self.distinct, r"[^ -~]|  |\.0$")).as_py()
        if is_plain and len(pc.ascii_lower(self.distinct).unique()) == len(self.distinct):
            return self  # as below, but many times quicker
        keys = [comparable(text) for text in self.texts]
        if len(set(keys)) == len(keys):
            return self
        rarest_first = np.argsort(-np.bincount(self.codes, minlength=len(keys)), kind="stable")[
            ::-1
        ]
        usual = {keys[code]: self.texts[code] for code in rarest_first}
        return self.rewritten(pa.array([usual[key] for key in keys]))

    @cached_property
    def texts(self) -> list[str]:
        """The distinct texts, as Python strings."""
        return self.distinct.to_pylist()

    def text_at(self, row: int) -> str:
        """Return the text of one row."""
        return self.distinct[int(self.codes[row])].as_py()


def as_text(values: pa.Array) -> pa.Array:
    """Write typed values as text. A timestamp keeps the calendar date of its own zone."""
    if pa.types.is_timestamp(values.type):
        local = pc.local_timestamp(values) if values.type.tz else values
        days = pc.floor_temporal(local, unit="day")
        values = local.cast(pa.date32()) if days.equals(local) else local
    try:
        return values.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, structs, raw bytes
        return pa.array(["" if v is None else str(v) for v in values.to_pylist()], pa.string())


def equals_text(column: pa.ChunkedArray, text: str) -> np.ndarray:
    """Tell for each row whether it holds this text, spaces apart."""
    if pa.types.is_string(column.type):
        return np.concatenate([_equal_chunk(chunk, text) for chunk in column.chunks if len(chunk)])
    cells = Cells.of(column)
    return pc.equal(cells.distinct, text).to_numpy(zero_copy_only=False)[cells.codes]


def _equal_chunk(chunk: pa.Array, text: str) -> np.ndarray:
    """Trim only the cells whose first byte leaves it open, since trimming copies them."""
    _, offsets, content = chunk.buffers()
    starts = np.frombuffer(offsets, np.int32)[chunk.offset : chunk.offset + len(chunk) + 1]
    is_open = starts[1:] == starts[:-1]
    if content and content.size and not chunk.null_count:
        first = np.frombuffer(content, np.uint8).take(starts[:-1], mode="clip")
        is_open |= (first <= 32) | (first >= 128) | (first == text.encode()[0] if text else False)
    else:
        is_open[:] = True
    if is_open.any():
        cells = pc.utf8_trim(chunk.filter(is_open), _SPACES).fill_null("")
        is_open[is_open.copy()] = pc.equal(cells, text).to_numpy(zero_copy_only=False)
    return is_open


def comparable(text: str) -> str:
    """Ignore letter case, spaces, and the ".0" that a code gets on its way through pandas."""
    text = " ".join(unicodedata.normalize("NFC", trim(text)).casefold().split())
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def trim(text: str) -> str:
    """Remove spaces of every width from both ends."""
    return text.strip(_SPACES)


@lru_cache(maxsize=4096)
def kind_of(text: str) -> Kind:
    """Tell what one trimmed cell looks like."""
    if text.isdecimal() and len(text) != 8:
        return "number"
    if text.lower() in MISSING:
        return "blank"
    if recognise(text):
        return "date"
    return "number" if _NUMBER_TEXT.fullmatch(text) else "text"


def main_kind(texts: Iterable[str], test: Callable[[str], Kind] = kind_of) -> Kind:
    """Tell what most of the filled cells of a column look like."""
    kinds = Counter(kind for text in texts if (kind := test(text)) != "blank")
    return kinds.most_common(1)[0][0] if kinds else "blank"
