"""From the parse tree after `where` to a filter.

In tcpdump `a or b and c` is `(a or b) and c`; nearly everywhere else it is `a or (b and c)`. So a
chain of tcpdump's forms is read tcpdump's way and a chain of comparisons the other, both with a
warning. A chain that mixes the two is refused until it has parentheses.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from lark import Token, Tree

from collector.query import terms
from collector.query.errors import Mistake, Word
from collector.query.filters import Filter, all_of, any_of, negate
from collector.query.terms import Qualifiers
from collector.query.values import unquote

_BRACKETS = ("(", ")")


class _Term(NamedTuple):
    filter: Filter
    start: int
    end: int
    is_form: frozenset[bool]
    """For each test in it, whether it is one of tcpdump's forms."""


def word_of(token: object) -> Word:
    assert isinstance(token, Token) and token.start_pos is not None
    text = unquote(token) if token.type == "STRING" else str(token)
    return Word(text, token.start_pos, token.start_pos + len(token))


def words_of(tree: object) -> list[Word]:
    """The words and strings in a list, without its brackets."""
    assert isinstance(tree, Tree)
    return [word_of(token) for token in tree.children if token not in _BRACKETS]


class Conditions:
    """Reads one query's filter, from left to right."""

    def __init__(self, text: str, max_depth: int) -> None:
        self.warnings: list[str] = []
        self._text = text
        self._max_depth = max_depth
        self._last = Qualifiers()
        self._last_comparison = ""

    def read(self, chain: Tree[Token]) -> Filter:
        return self._chain(chain, 0).filter

    def _chain(self, chain: object, depth: int) -> _Term:
        assert isinstance(chain, Tree)
        parts = [self._term(child, depth) for child in chain.children[0::2]]
        joints = [word_of(token) for token in chain.children[1::2]]
        is_or = [joint.text.lower() in ("or", "||") for joint in joints]
        is_form = frozenset().union(*(part.is_form for part in parts))
        runs = [[parts[0]]]  # joined by `and` inside, and by `or` to each other
        for part, starts_run in zip(parts[1:], is_or, strict=True):
            if starts_run:
                runs.append([])
            runs[-1].append(part)
        turns = [at for at, (was, now) in enumerate(pairwise(is_or), 1) if was and not now]
        if turns:
            self._disambiguate(parts, runs, turns, joints[turns[0]], is_form)
        if turns and is_form == {True}:
            if depth + len(turns) > self._max_depth:
                raise self._too_deep(joints[turns[-1]])
            filter = parts[0].filter
            for part, either in zip(parts[1:], is_or, strict=True):
                filter = (any_of if either else all_of)([filter, part.filter])
        else:
            filter = any_of(all_of(part.filter for part in run) for run in runs)
        return _Term(filter, parts[0].start, parts[-1].end, is_form)

    def _disambiguate(
        self,
        parts: Sequence[_Term],
        runs: Sequence[Sequence[_Term]],
        turns: Sequence[int],
        joint: Word,
        is_form: frozenset[bool],
    ) -> None:
        whole = Word("", parts[0].start, parts[-1].end)
        in_order = self._bracket(whole, [(whole.start, parts[at].end) for at in turns])
        and_first = self._bracket(whole, [(r[0].start, r[-1].end) for r in runs if len(r) > 1])
        if len(is_form) > 1:
            reason = f"'or' before 'and' needs parentheses: this could mean {and_first}, or not"
            raise Mistake(reason, joint, whole.replaced(in_order))
        how = f"tcpdump does: {in_order}" if True in is_form else f"SQL does: {and_first}"
        self.warnings.append(f"'or' before 'and' was read as {how}; add parentheses to be sure")

    def _bracket(self, whole: Word, spans: Sequence[tuple[int, int]]) -> str:
        text = self._text[whole.start : whole.end]
        marks = [(start, "(") for start, _ in spans] + [(end, ")") for _, end in spans]
        for at, mark in sorted(marks, reverse=True):
            text = text[: at - whole.start] + mark + text[at - whole.start :]
        return text

    def _term(self, tree: Tree[Token], depth: int) -> _Term:
        first, last = tree.children[0], tree.children[-1]
        opening = words_of(first)[0] if isinstance(first, Tree) else word_of(first)
        if depth > self._max_depth:
            raise self._too_deep(opening)
        if tree.data == "negation":
            assert isinstance(last, Tree)
            inner = self._term(last, depth + 1)
            return inner._replace(filter=negate(inner.filter), start=opening.start)
        if tree.data == "comparison":
            return self._comparison(tree)
        if tree.data == "form":
            return self._form(words_of(first))
        if tree.data == "negated_form":
            self._qualify(words_of(first), word_of(tree.children[1]))
            inner = self._form([word_of(last)])
            return inner._replace(filter=negate(inner.filter), start=opening.start)
        if tree.data == "qualified_group":
            self._qualify(words_of(first), word_of(tree.children[1]))
        outside = self._last  # as in tcpdump, qualifiers set inside brackets end with them
        inner = self._chain(tree.children[-2], depth + 1)
        self._last = outside
        return inner._replace(start=opening.start, end=word_of(last).end)

    def _qualify(self, words: Sequence[Word], following: Word) -> None:
        """Takes the words before the values in `port (80 or 443)` and `port not 22`."""
        self._last, rest = terms.split_qualifiers(words)
        if rest or not self._last.take_value:
            raise terms.stray(following, following.preceded("in "))

    def _form(self, words: Sequence[Word]) -> _Term:
        try:
            filter, self._last = terms.form(words, self._last)
        except Mistake as mistake:
            if len(words) == 1 and self._last_comparison:  # as in `dport = 80 or 443`
                mistake.edits = (words[0].preceded(self._last_comparison), *mistake.edits)
            raise
        self._last_comparison = ""
        return _Term(filter, words[0].start, words[-1].end, frozenset([True]))

    def _comparison(self, tree: Tree[Token]) -> _Term:
        subject, *negated, operator, values = tree.children
        assert isinstance(values, Tree)
        words = words_of(subject)
        filter = terms.comparison(words, word_of(operator), words_of(values))
        self._last = Qualifiers()
        self._last_comparison = self._text[words[0].start : word_of(values.children[0]).start]
        end = word_of(values.children[-1]).end
        return _Term(negate(filter) if negated else filter, words[0].start, end, frozenset([False]))

    def _too_deep(self, place: Word) -> Mistake:
        return Mistake(f"the filter is nested more than {self._max_depth} deep: flatten it", place)
