"""Why a query got no answer."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

from sketchtap_common.errors import Failure, UsageError
from sketchtap_common.text import printable


class QueryError(UsageError):
    """The query is wrong, or the data cannot answer it."""

    def __init__(
        self,
        reason: str,
        position: int | None = None,
        length: int = 0,
        suggestion: str | None = None,
    ) -> None:
        place = "" if position is None else f"column {position + 1}: "
        advice = "" if suggestion is None else f"; try: {suggestion}"
        super().__init__(printable(place + reason + advice))
        self.position = position
        self.length = length
        self.suggestion = suggestion
        """A whole query, which parses."""

    def to_json(self) -> dict[str, object]:
        return {
            "error": str(self),
            "position": self.position,
            "length": self.length,
            "suggestion": self.suggestion,
        }


class QueryTimeout(Failure):
    """The query ran past its time limit, or was cancelled."""


class Word(NamedTuple):
    """Some of a query's text, and where it stands."""

    text: str
    start: int
    end: int

    def replaced(self, text: str) -> "Word":
        """An edit: `text` in place of this word."""
        return Word(text, self.start, self.end)

    def preceded(self, text: str) -> "Word":
        """An edit: `text` in front of this word."""
        return Word(text, self.start, self.start)

    def respelt(self, choices: Iterable[str]) -> list["Word"]:
        """Edits to the choices that look most like this word."""
        text = self.text.lower()
        close = get_close_matches(text, list(choices), n=5, cutoff=0.66)
        close.sort(key=lambda choice: sorted(choice) != sorted(text))  # swapped letters first
        return [self.replaced(choice) for choice in close[:2] if choice != text]

    def __str__(self) -> str:
        return f"'{self.text}'" if len(self.text) <= 50 else f"'{self.text[:47]}...'"


class Mistake(Exception):
    """A fault found while parsing, with edits that might mend it, the likeliest first."""

    def __init__(self, reason: str, place: Word, *edits: Word) -> None:
        super().__init__(reason)
        self.place = place
        self.edits = edits
