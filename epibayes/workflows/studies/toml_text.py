"""A study file's bytes to its tables, with plain words for what Windows editors do to them."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from epibayes.errors import OptionError

# Comments and the other kinds of string are matched so that quotes within them are passed over.
_TOKEN = re.compile(
    r"""#.*|'{3}[\s\S]*?'{3,5}|'[^'\n]*'|"{3}(?P<long>(?:\\[\s\S]|[^\\])*?)"{3,5}"""
    r"""|"(?P<short>(?:\\.|[^"\\\n])*)"?"""
)
_PATH_SHAPE = re.compile(r"^([A-Za-z]:|\.{1,2}|~)\\|\\.*\.[A-Za-z]\w{0,7}$")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a study file."""
    text = _text_of(path)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        for line, written in _with_backslashes(text):
            if f"line {line}," in str(error) and _decoded(written) is None:
                raise _backslash_error(path, line, written) from None
        raise OptionError(f"{path} cannot be read as TOML: {error}") from None
    texts = list(_texts(content))
    for line, written in _with_backslashes(text):
        value = _decoded(written)
        for keys in (keys for keys, found in texts if found == value):
            if keys[-1] == "path" or ("model" in keys[:2] and _PATH_SHAPE.search(written)):
                raise _backslash_error(path, line, written)
    return content


def _text_of(path: Path) -> str:
    try:
        stored = path.read_bytes()
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}.") from None
    remedy = "A study file must be UTF-8: in your editor choose Save As, and the encoding UTF-8."
    # Without its mark, UTF-16 shows by the zero beside each ASCII character.
    if stored.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in stored[:8]:
        kind = "UTF-32" if stored[:8].count(0) >= 5 else "UTF-16 (which Windows calls Unicode)"
        raise OptionError(f"{path} is saved as {kind}. {remedy}")
    try:
        return re.sub(r"\r\n?", "\n", stored.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise OptionError(
            f"{path}, line {line}: the text is in another encoding, such as ANSI. {remedy}"
        ) from None


def _with_backslashes(text: str) -> Iterator[tuple[int, str]]:
    """Yield the line and the text, as written, of each one-line string that has an escape."""
    for token in _TOKEN.finditer(text):
        written = token["short"] or token["long"] or ""
        if "\\" in written.replace("\\\\", "") and "\n" not in written:
            yield text.count("\n", 0, token.start()) + 1, written


def _decoded(written: str) -> str | None:
    """Return what TOML makes of a string; None if it is invalid, or a backslash hid its end."""
    with suppress(ValueError):
        if written.count('\\"') != 1 or not written.rstrip().endswith('\\"'):
            return tomllib.loads(f'text = "{written}"')["text"]
    return None


def _texts(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _texts(item, (*keys, key))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item, keys)
    elif isinstance(value, str):
        yield keys, value


def _backslash_error(path: Path, line: int, written: str) -> OptionError:
    written = written.rstrip().removesuffix('"')
    forward = re.sub(r"(?<=[^\\])\\\\|\\", "/", written)
    return OptionError(
        f'{path}, line {line}: in double quotes a backslash begins an escape, so "{written}" is '
        f'not read as written. Write a Windows path with forward slashes, as "{forward}", or in '
        f"single quotes, as '{written}'."
    )
