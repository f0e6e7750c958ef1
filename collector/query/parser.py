"""From text to a `Query`, or to an error that points at the place and suggests a fix."""

import re
from collections import deque
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from lark import Lark, Tree, UnexpectedCharacters, UnexpectedToken

from collector.query import terms
from collector.query.conditions import Conditions, word_of, words_of
from collector.query.errors import Mistake, QueryError, Word
from collector.query.filters import EVERYTHING, Filter
from collector.query.model import Column, Limits, Measure, Query
from collector.query.names import ADDRESS_FIELDS, FIELDS, FLOWS, MEASURES, ORIGIN_FIELDS, TCP_FLAGS

_MAX_GUESSES = 24  # each one is parsed, and a refusal must be quick
_IPV6_PREFIX = 64  # one IPv6 subnet, as a /24 usually is one IPv4 subnet
_OPENING = re.compile(r"\s*([^\s(]*)\s*(\S*)")
_BYTE_TEST = re.compile(r"\b(?:tcp|udp|icmp6?|ip6?|ether)\s*\[", re.IGNORECASE)
_FLAG_TEST = re.compile(r"tcp\[(?:tcpflags|13)\]\s*&\s*tcp-(\w+)\s*!=\s*0\b", re.IGNORECASE)
_FOREIGN_MEASURES = {"count": "packets", "pkts": "packets", "octets": "bytes", "unique": "distinct"}
_DEFAULT_LIMITS = Limits()


def parse(text: str, limits: Limits = _DEFAULT_LIMITS) -> Query:
    if len(text) > limits.length:
        reason = f"the query has {len(text):,} characters: shorten it to {limits.length:,}"
        raise QueryError(reason)
    try:
        return _parse(text, limits)
    except Mistake as mistake:
        place, suggestion = mistake.place, _mend(text, mistake, limits)
        raise QueryError(str(mistake), place.start, place.end - place.start, suggestion) from None


def _mend(text: str, mistake: Mistake, limits: Limits) -> str | None:
    """The first query that parses, among those the fewest suggested edits away."""
    guesses = deque((text, edit) for edit in mistake.edits)
    for _ in range(_MAX_GUESSES):
        if not guesses:
            break
        text, edit = guesses.popleft()
        before, after = text[: edit.start], text[edit.end :]
        if edit.text[:1] in ("", " ", ",", ")"):
            before = before.rstrip()
        if edit.text.endswith(" "):
            after = after.lstrip()
        text = (before + edit.text + after).strip()
        try:
            _parse(text, limits)
        except Mistake as further:
            # Only an edit that got the parser past it is worth building on.
            if further.place.start > edit.start + len(edit.text):
                guesses.extend((text, edit) for edit in further.edits)
        else:
            return text if len(text) <= limits.length else None
    return None


@cache
def _lark() -> Lark:
    grammar = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic")


def _parse(text: str, limits: Limits) -> Query:
    measure = _measure(text)
    _refuse_byte_tests(text)
    try:
        _, counted, chain, by, top = _lark().parse(text).children
    except UnexpectedCharacters as error:
        raise _bad_character(text, error.pos_in_stream or 0) from None
    except UnexpectedToken as error:
        raise _bad_token(text, error) from None
    if isinstance(counted, Tree) and counted.data == "bracketed":
        counted = counted.children[1]
    counted_columns = _counted(words_of(counted)) if counted else ()
    conditions = Conditions(text, limits.depth)
    filter: Filter = conditions.read(chain) if isinstance(chain, Tree) else EVERYTHING
    return Query(
        text=text.strip(),
        measure=measure,
        counted=counted_columns,
        filter=filter,
        by=_columns(words_of(by)) if by else (),
        top=_top(word_of(top), bool(by), text, limits) if top else None,
        warnings=tuple(conditions.warnings[:1]),
    )


def _measure(text: str) -> Measure:
    opening = _OPENING.match(text)
    assert opening
    word, following = (Word(opening[group], *opening.span(group)) for group in (1, 2))
    name = word.text.lower()
    is_clause = re.match(r"$|(where|by|top)\b", following.text.lower())
    if name == "distinct":
        if is_clause:
            raise Mistake("distinct needs a field to count", word, word.replaced("distinct src"))
        return "distinct"
    if name in ("packets", "bytes"):
        if not is_clause:
            edits = *following.respelt(["where", "by"]), following.preceded("where ")
            edits += (*terms.stray(following).edits[:1], following.preceded("by "))
            raise Mistake(f"'where' or 'by' must follow {word}", following, *edits)
        return "packets" if name == "packets" else "bytes"
    guesses = [word.replaced(_FOREIGN_MEASURES[name])] if name in _FOREIGN_MEASURES else []
    guesses += word.respelt(MEASURES)
    guesses += [word.preceded(start) for start in ("packets where ", "packets ", "distinct ")]
    raise Mistake("a query begins with packets, bytes or distinct", word, *guesses)


def _refuse_byte_tests(text: str) -> None:
    found = _BYTE_TEST.search(text)
    if found and not re.search(r"[\"']", text[: found.start()]):
        flag = _FLAG_TEST.match(text, found.start())
        known = flag and flag[1].lower() in TCP_FLAGS
        edits = [Word(f"tcp_flags has {flag[1]}", *flag.span())] if flag and known else []
        reason = "a packet's bytes are not kept: test a field, such as ttl, dscp or tcp_flags"
        raise Mistake(reason, Word(found[0], *found.span()), *edits)


def _bad_character(text: str, at: int) -> Mistake:
    word = Word(text[at], at, at + 1)
    if word.text in "\"'":
        name = re.match(r".[^\s,)]*", text[at:])
        assert name
        closed = Word(word.text, at + name.end(), at + name.end())
        return Mistake("this quote is never closed", word, closed)
    return Mistake(f"did not expect {word} here", word, word.replaced(word.text * 2))


def _bad_token(text: str, error: UnexpectedToken) -> Mistake:
    word = word_of(error.token)
    unclosed = text.count("(") - text.count(")")
    if error.token.type == "$END":
        end = Word("", len(text.rstrip()), len(text.rstrip()))
        if "RPAR" in error.expected and unclosed > 0:
            return Mistake("a ')' is missing", end, end.replaced(")" * unclosed))
        last = Word(text[word.start : end.end], word.start, end.end)
        return Mistake(f"something must follow {last}", end, last.replaced(""))
    if error.token.type in ("_BY", "_TOP") and unclosed > 0:
        return Mistake("a ')' is missing", word, word.preceded(")" * unclosed + " "))
    if error.token.type == "RPAR" and unclosed < 0:
        return Mistake("this ')' closes nothing", word, word.replaced(""))
    if error.token.type == "_WHERE" and (by := re.search(r"(?i)\bby\b", text[: word.start])):
        clauses = re.split(r"(?i)\s+(?=top\s+\d+\s*$)", text[word.start :])
        clauses.insert(1, text[by.start() : word.start].strip())
        moved = Word(" ".join(clauses), by.start(), len(text))
        return Mistake("'where' goes before 'by'", word, moved)
    if error.token.type == "_COMMA" and (
        found := re.search(r"(?i)(?:=|\bin\b|\bhas\b)\s*([^\s,()]+)\s*$", text[: word.start])
    ):
        listed = re.match(r"[^\s,()]+(\s*,\s*[^\s,()]+)*", text[found.start(1) :])
        assert listed
        edit = Word(f"({listed[0]})", found.start(1), found.start(1) + listed.end())
        if found[0].startswith("="):
            edit = Word(f" in {edit.text}", found.start(), edit.end)
        return Mistake("a list of values goes in parentheses", word, edit)
    edits = [word.replaced(" or ") if word.text == "," else word.preceded("where ")]
    if "STRING" in error.expected and word.text.isalpha():
        edits = [word.replaced(f'"{word.text}"')]
    elif text[word.start - 1 : word.end] in ("=>", "=<", "=!"):
        edits = [Word(word.text + "=", word.start - 1, word.end)]
    elif error.token.type in ("STRING", "AND", "OR"):
        edits = [word.replaced(word.text if error.token.type == "STRING" else ", ")]
    return terms.stray(word, *edits)


def _counted(words: Sequence[Word]) -> tuple[Column, ...]:
    columns: list[Column] = []
    for word in words:
        if word.text.lower() in ORIGIN_FIELDS:
            reason = f"distinct counts header fields; 'packets by {word.text}' lists these"
            raise Mistake(reason, word)
        if word.text.lower() == "flows":
            columns += [Column(field, field) for field in FLOWS]
        else:
            columns.append(_column(word, *word.respelt(["flows"])))
    return tuple(dict.fromkeys(columns))


def _columns(words: Sequence[Word]) -> tuple[Column, ...]:
    columns: dict[str, Column] = {}
    for word in words:
        flows = [word.replaced(", ".join(FLOWS))] if word.text.lower() in ("flow", "flows") else []
        column = _column(word, *flows)
        if column.field in columns:
            raise Mistake(f"{column.field} is named twice after 'by'", word)
        columns[column.field] = column
    return tuple(columns.values())


def _column(word: Word, *edits: Word) -> Column:
    field, *lengths = word.text.lower().split("/")
    if field not in FIELDS:
        written = word.text.partition("/")[0]
        raise terms.unknown_field(Word(written, word.start, word.start + len(written)), *edits)
    if not lengths:
        return Column(field, field)
    if field not in ADDRESS_FIELDS:
        raise Mistake("only src and dst take a prefix length", word, word.replaced(field))
    if len(lengths) <= 2 and all(re.fullmatch(r"[0-9]{1,3}", length) for length in lengths):
        bits = [int(length) for length in lengths]
        if len(bits) == 1:
            bits = [bits[0], _IPV6_PREFIX] if bits[0] <= 32 else [32, bits[0]]
        if bits[0] <= 32 and bits[1] <= 128:
            return Column(word.text.lower(), field, (bits[0], bits[1]))
    reason = f"write {field}/24, or {field}/24/48 to give the IPv4 (0-32) and IPv6 (0-128) lengths"
    raise Mistake(reason, word)


def _top(word: Word, grouped: bool, text: str, limits: Limits) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word.text) or not int(word.text):
        raise Mistake("'top' takes a number of rows", word, word.replaced("10"))
    if int(word.text) > limits.groups:
        reason = f"an answer has at most {limits.groups:,} rows"
        raise Mistake(reason, word, word.replaced(str(limits.groups)))
    if not grouped:
        start = len(text[: word.start].rstrip()) - len("top")
        keyword = Word("top", start, start + len("top"))
        raise Mistake("'top' needs 'by' before it", keyword, keyword.preceded("by src "))
    return int(word.text)
