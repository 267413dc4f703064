"""The grammar of formulas: text to one `Expression` tree, with R's precedence."""

import re
import unicodedata
from typing import NoReturn

from fedinla.errors import InputError
from fedinla.study.expression import Expression

MAX_LENGTH = 10_000
MAX_DEPTH = 40

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
          |(?P<column>[^\W\d][\w.]*|\.[\w.]+|`[^`]+`)
          |(?P<symbol>\|\||\*\*|[-+*/:^()|~,]))""",
    re.VERBOSE,
)
_PRECEDENCE = {"~": 1, "|": 2, "||": 2, "+": 3, "-": 3, "*": 4, "/": 4, ":": 5, "^": 7}
_SIGN_PRECEDENCE = 6
# What users of R write, and where it goes here.
_ELSEWHERE = {
    **dict.fromkeys(("factor", "as.factor", "C"), "Write the bare column, and list its levels under [factors]."),
    "cbind": 'Write the successes as the response, and name the totals with trials = "column".',
    **dict.fromkeys(("Surv", "inla.surv"), 'Write the time as the response, and name its event = "column".'),
    "f": "Describe the effect in an [effects.NAME] table.",
    **dict.fromkeys(("s", "ns", "bs"), 'Describe the smooth in an [effects.NAME] table with model = "rw2".'),
    "poly": "Write the powers out, as in x + I(x^2).",
}


def parse_tree(text: str) -> Expression:
    """The whole formula. A run of `+` and `-` is one `sum` node, so that many terms make no deep tree."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it.")
    return _Parser(unicodedata.normalize("NFC", text).strip()).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0

    def fail(self, expected: str) -> NoReturn:
        rest = self.text[self.position :].strip()
        if rest.partition(" ")[0] == ".":
            raise InputError(
                "The formula cannot use '.' for all columns, since the sites' files may differ. List them."
            )
        place = f"at '{rest[:25]}'" if rest else "at its end"
        raise InputError(
            f"The formula cannot be read {place}: expected {expected}. Put an odd column name in `backticks`."
        )

    def peek(self) -> tuple[str, str, int]:
        """The next token's kind, its text, and where it ends."""
        match = _TOKEN.match(self.text, self.position)
        if match is None or match.lastgroup is None:
            return "", "", self.position
        token = match[match.lastgroup]
        return match.lastgroup, "^" if token == "**" else token, match.end()

    def accept(self, symbol: str) -> bool:
        kind, token, end = self.peek()
        found = (kind, token) == ("symbol", symbol)
        if found:
            self.position = end
        return found

    def whole(self) -> Expression:
        tree = self.operation(0, 0)
        if self.position < len(self.text):
            self.fail("an operator such as + or *")
        return tree

    def operation(self, floor: int, depth: int) -> Expression:
        left = self.operand(depth)
        while True:
            kind, symbol, end = self.peek()
            precedence = _PRECEDENCE.get(symbol, 0) if kind == "symbol" else 0
            if precedence <= floor:
                return left
            self.position = end
            right = self.operation(precedence - (symbol == "^"), depth + 1)
            if symbol in ("+", "-"):
                earlier = left.arguments if left.operator == "sum" else (left,)
                left = Expression("sum", arguments=(*earlier, Expression(symbol, arguments=(right,))))
            else:
                left = Expression(symbol, arguments=(left, right))
                depth += 1

    def operand(self, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(f"The formula is nested more than {MAX_DEPTH} deep. Simplify it.")
        if self.accept("-"):
            return Expression("negate", arguments=(self.operation(_SIGN_PRECEDENCE, depth + 1),))
        if self.accept("+"):
            return self.operation(_SIGN_PRECEDENCE, depth + 1)
        if self.accept("("):
            return Expression("(", arguments=self.arguments(depth))
        kind, token, end = self.peek()
        if kind not in ("number", "column"):
            self.fail("a column, a number or (")
        self.position = end
        if kind == "column" and self.accept("("):
            if token in _ELSEWHERE:
                raise InputError(f"The formula cannot use {token}(...). {_ELSEWHERE[token]}")
            return Expression("call", token, self.arguments(depth))
        return Expression(kind, token.strip("`").strip())

    def arguments(self, depth: int) -> tuple[Expression, ...]:
        found = [self.operation(0, depth + 1)]
        while self.accept(","):
            found.append(self.operation(0, depth + 1))
        if not self.accept(")"):
            self.fail("a closing )")
        return tuple(found)
