"""What the reader understood and what it doubts, in plain sentences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from epibayes.errors import warn


@dataclass
class Notes:
    """Sentences in the order they arose. Those in `doubts`, by kind, are also warnings."""

    sentences: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)

    def say(self, sentence: str) -> None:
        """Record something that was understood."""
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def doubt(self, kind: str, sentence: str) -> None:
        """Record something that may not be as the user meant it."""
        self.say(sentence)
        self.doubts[kind] = sentence

    def warn(self) -> list[str]:
        """Raise each doubt as a warning, and return them."""
        for sentence in self.doubts.values():
            warn(sentence)
        return list(self.doubts.values())


def quoted(text: object, most: int = 60) -> str:
    """Quote text from a file for a message: short, and with control characters spelt out."""
    whole = str(text)
    return repr(whole if len(whole) <= most else whole[: most - 3] + "...")


def listed(items: Sequence[Any] | Any, write: Callable[[Any], str] = quoted, most: int = 8) -> str:
    """Join the first few items, and say how many more there are."""
    shown = ", ".join(write(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
