"""Text to syntax tree."""

import re
from decimal import Decimal
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from monitor.language.errors import TextError
from monitor.language.nodes import FunctionCall, Get, ListOf, Literal, MapOf, Member, Method, Name, Node, Operator
from monitor.language.times import parse_duration

MAX_NESTING = 100
_MAX_LENGTH = 200_000
_CANONICAL = {"==>": "implies", "=": "==", "<>": "!=", "!": "not"}
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", '"': '"', "'": "'"}
_BRACKETS_AND_STRINGS = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|[()\[\]{}]""")
_SPLIT_HINT = "split it into several clauses"


@lru_cache(maxsize=256)  # a contract says the same of many operations
def parse(text: str) -> Node:
    if len(text) > _MAX_LENGTH:
        raise TextError(f"the expression is longer than {_MAX_LENGTH} characters", hint=_SPLIT_HINT)
    unclosed = _unclosed_bracket(text)
    try:
        node: Any = _parser().parse(text)
    except UnexpectedCharacters as error:
        raise _unexpected(text, error.char, error.pos_in_stream or 0) from None
    except UnexpectedToken as error:
        if error.token.type != "$END":
            # Out of place, any word can lex as a path; show its first token only.
            word = re.match(r"\w+|[=<>!&|]+|.", error.token, re.DOTALL)
            raise _unexpected(text, word[0] if word else "", error.token.start_pos or 0) from None
        if unclosed is not None:
            raise TextError(f"this `{text[unclosed]}` is never closed", unclosed, "close it") from None
        raise TextError("the expression ends too early", len(text.rstrip()), "add the missing operand") from None
    assert isinstance(node, Node)
    if node.depth > MAX_NESTING:
        raise TextError(f"the expression is nested more than {MAX_NESTING} deep", hint=_SPLIT_HINT)
    return node


def _unclosed_bracket(text: str) -> int | None:
    opened: list[int] = []
    for match in _BRACKETS_AND_STRINGS.finditer(text):
        if match[0] in "([{":
            opened.append(match.start())
            if len(opened) > MAX_NESTING:
                raise TextError(f"the expression is nested more than {MAX_NESTING} deep", opened[-1], _SPLIT_HINT)
        elif match[0] in ")]}" and opened:
            opened.pop()
    return opened[-1] if opened else None


def _unexpected(text: str, word: str, at: int) -> TextError:
    before = text[max(0, at - 300) : at]
    if re.search(r"GET\s*\([^()]*$", before):
        hint = "close the path first, as in GET(/orders/{id}) == status(200)"
    elif word in "\"'":
        hint = "close the text with a matching quote, and put an operator before it"
    elif word == "not":
        hint = "`not` goes in front, as in not (x in list)"
    elif word in ("&", "|"):
        hint = f"write `{word * 2}`"
    elif word == "/" and before.rstrip().endswith("("):
        hint = "name a declared resource, or write GET(/path)"
    elif word[:1] in "<>=!":
        hint = "compare two values at a time, and join comparisons with `and`"
    else:
        hint = "an operator, an operand or a bracket is missing or left over here"
    return TextError(f"unexpected `{word}`", at, hint)


def _start(token: Token) -> int:
    return token.start_pos or 0


def _unescape(match: re.Match[str]) -> str:
    # An unknown escape keeps its backslash, so that a pattern can say "\d".
    return chr(int(match[1][1:], 16)) if len(match[1]) == 5 else _ESCAPES.get(match[1], match[0])


@v_args(inline=True)
class _Builder(Transformer[Token, Node]):
    def conditional(self, *args: Node) -> Node:
        return Operator("?", args=args, at=args[0].at)

    def disjunction(self, *args: Node) -> Node:
        return Operator("or", args=args, at=args[0].at)

    def conjunction(self, *args: Node) -> Node:
        return Operator("and", args=args, at=args[0].at)

    def binary(self, left: Node, symbol: Token, right: Node) -> Node:
        return Operator(_CANONICAL.get(symbol, str(symbol)), args=(left, right), at=_start(symbol))

    def prefix(self, symbol: Token, operand: Node) -> Node:
        return Operator("neg" if symbol == "-" else "not", args=(operand,), at=_start(symbol))

    def field(self, holder: Node, name: Token) -> Node:
        return Member(args=(holder, Literal(str(name), at=_start(name))), at=holder.at)

    def index(self, holder: Node, key: Node) -> Node:
        return Member(args=(holder, key), at=holder.at)

    def method(self, receiver: Node, name: Token, args: tuple[Node, ...]) -> Node:
        return Method(str(name), arrow=False, args=(receiver, *args), at=_start(name))

    def arrow(self, receiver: Node, name: Token, args: tuple[Node, ...]) -> Node:
        return Method(str(name), arrow=True, args=(receiver, *args), at=_start(name))

    def number(self, token: Token) -> Node:
        if len(token) > 100 or re.search(r"[eE][+-]?\d{4}", token):
            raise TextError("the number is out of range", _start(token), "use at most 100 digits")
        return Literal(int(token) if token.isdigit() else Decimal(str(token)), at=_start(token))

    def duration(self, token: Token) -> Node:
        try:
            return Literal(parse_duration(token), at=_start(token))
        except TextError as error:
            raise TextError(error.message, _start(token), error.hint) from None

    def string(self, token: Token) -> Node:
        return Literal(re.sub(r"\\(u[0-9a-fA-F]{4}|.)", _unescape, token[1:-1]), at=_start(token))

    def name(self, token: Token) -> Node:
        return Name(str(token), at=_start(token))

    def call(self, name: Token, args: tuple[Node, ...]) -> Node:
        return FunctionCall(str(name), args=args, at=_start(name))

    def get(self, opening: Token, path: Token) -> Node:
        return Get(str(path), before=opening.startswith("pre_"), at=_start(path))

    def list(self, bracket: Token, args: tuple[Node, ...]) -> Node:
        return ListOf(args=args, at=_start(bracket))

    def map(self, brace: Token, *entries: tuple[Node, ...]) -> Node:
        return MapOf(args=tuple(node for entry in entries for node in entry), at=_start(brace))

    def arguments(self, *args: Node) -> tuple[Node, ...]:
        return args

    entry = arguments


@cache
def _parser() -> Lark:
    grammar = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    return Lark(grammar, start="expression", parser="lalr", transformer=_Builder())
