"""What a formula means: a response, fixed terms, offsets and random terms, by R's and lme4's rules."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

from fedinla.errors import InputError, suggest
from fedinla.study.expression import FUNCTIONS, Expression
from fedinla.study.syntax import MAX_DEPTH, parse_tree

SITE = "site"
MAX_TERMS = 1_000

Term = tuple[Expression, ...]  # an interaction of variables


@dataclass(frozen=True)
class Terms:
    """An optional intercept and terms, main effects first."""

    intercept: bool
    terms: tuple[Term, ...]

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))


@dataclass(frozen=True)
class RandomTerm:
    """`(coefficients | grouping)`. It is private if the grouping involves the site."""

    grouping: tuple[str, ...]
    coefficients: Terms
    correlated: bool

    @property
    def name(self) -> str:
        return ":".join(self.grouping)

    @property
    def private(self) -> bool:
        return SITE in self.grouping


@dataclass(frozen=True)
class Formula:
    response: Expression
    fixed: Terms
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...]

    @property
    def variables(self) -> tuple[Expression, ...]:
        """Of the fixed terms and the random slopes."""
        slopes = (variable for term in self.random for variable in term.coefficients.variables)
        return tuple(dict.fromkeys((*self.fixed.variables, *slopes)))


@lru_cache(maxsize=64)
def parse_formula(text: str) -> Formula:
    tree = parse_tree(text)
    if tree.operator != "~" or tree.arguments[0].operator == "~":
        raise InputError("The formula needs one ~ between the response and the terms, as in 'deaths ~ age + sex'.")
    response, right = _arithmetic(tree.arguments[0]), _RightSide()
    if not response.columns:
        raise InputError("The response, left of ~ in the formula, must use a column.")
    right.add(tree.arguments[1])
    formula = Formula(response, right.finish(), tuple(right.offsets), _merge_groupings(right.random))
    if response in formula.variables:
        raise InputError(f"The response '{response}' is also a term of the formula. Remove it from the right of ~.")
    return formula


@dataclass
class _RightSide:
    intercept: bool = True
    terms: list[Term] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    random: list[RandomTerm] = field(default_factory=list)

    def add(self, node: Expression, adding: bool = True) -> None:
        first = node.arguments[0] if len(node.arguments) == 1 else node
        if node.operator == "sum":
            for argument in node.arguments:
                self.add(argument, adding)
        elif node.operator in ("+", "-", "negate"):
            self.add(first, adding == (node.operator == "+"))
        elif node.operator == "number" and node.token in ("0", "1"):
            self.intercept = adding == (node.token == "1")
        elif adding and node.operator == "call" and node.token == "offset":
            self.offsets.append(_arithmetic(first))
        elif adding and node.operator == "(" and first.operator in ("|", "||"):
            self.random += _random_terms(first)
        elif node.operator == "(" and first is not node:
            self.add(first, adding)
        elif adding:
            self.terms = _distinct([*self.terms, *_expand(node)])
        else:
            removed = {frozenset(term) for term in _expand(node)}
            self.terms = [term for term in self.terms if frozenset(term) not in removed]

    def finish(self) -> Terms:
        return Terms(self.intercept, tuple(sorted(self.terms, key=len)))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    seen: dict[frozenset[Expression], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(seen) > MAX_TERMS:
            raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions.")
    return list(seen.values())


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(a + b for a in left for b in right)


def _expand(node: Expression) -> list[Term]:
    if node.operator in ("column", "call"):
        variable = _arithmetic(node)
        if not variable.columns:
            raise InputError(f"The term '{variable}' uses no column. Remove it from the formula.")
        return [(variable,)]
    if node.operator == "sum" or (node.operator == "(" and len(node.arguments) == 1):
        inner = _RightSide()
        inner.add(node)
        if inner.offsets or inner.random:
            raise InputError("An offset or a random term cannot be part of an interaction. Add it on its own.")
        return inner.terms
    if node.operator == "^":
        return _power(*node.arguments)
    if node.operator not in ("*", ":", "/"):
        if node.operator in ("|", "||"):
            raise InputError("A random term needs its own parentheses, as in 'y ~ x + (1 | ward)'.")
        raise InputError("Arithmetic in a formula's terms goes inside I(...), as in I(2 * x).")
    left, right = (_expand(argument) for argument in node.arguments)
    if node.operator == "/":
        return _distinct([*left, *_cross([sum(left, ())], right)])
    return _distinct([*left, *right, *_cross(left, right)]) if node.operator == "*" else _cross(left, right)


def _power(base: Expression, exponent: Expression) -> list[Term]:
    """(a + b + c)^2: all interactions up to that order."""
    terms = result = _expand(base)
    if len(terms) < 2 or exponent.operator != "number" or exponent.token not in ("1", "2", "3", "4"):
        raise InputError("In a formula ^ crosses terms, as in (a + b + c)^2. For a power write I(x^2).")
    for _ in range(int(exponent.token) - 1):
        result = _distinct([*result, *_cross(result, terms)])
    return result


def _arithmetic(node: Expression, depth: int = 0) -> Expression:
    """The same tree read as arithmetic, with only known functions."""
    if depth + len(node.arguments) > 2 * MAX_DEPTH:
        raise InputError("An expression in the formula is too long. Compute it as a column of the data.")
    if node.operator == "call" and node.token not in FUNCTIONS:
        remedy = f"Known are {', '.join(FUNCTIONS)}.{suggest(node.token, FUNCTIONS)}"
        remedy = "Add offset(...) as a term of its own." if node.token == "offset" else remedy
        raise InputError(f"The formula cannot use {node.token}(...) there. {remedy}")
    if node.operator in (":", "|", "||", "~"):
        raise InputError(f"'{node.operator}' has no meaning inside the formula's arithmetic. Use + - * / or ^.")
    if node.operator in ("call", "(") and len(node.arguments) != 1:
        raise InputError(f"{node.token}(...) takes one argument in a formula. Remove the others.")
    below = depth + (len(node.arguments) if node.operator == "sum" else 1)
    arguments = tuple(_arithmetic(argument, below) for argument in node.arguments)
    if node.operator == "sum":
        total = arguments[0]
        for signed in arguments[1:]:
            total = Expression(signed.operator, arguments=(total, *signed.arguments))
        return total
    if node.operator == "call":
        return Expression(node.token, arguments=arguments)
    return Expression(node.operator, node.token, arguments)


def _random_terms(node: Expression) -> list[RandomTerm]:
    left = _RightSide()
    left.add(node.arguments[0])
    groupings = _expand(node.arguments[1])
    if left.offsets or left.random or not (left.intercept or left.terms):
        raise InputError("Left of | in a random term go 1 and slopes, as in (1 + x | ward).")
    if not groupings or not all(variable.is_column for term in groupings for variable in term):
        raise InputError("Right of | in a random term go plain columns, as in (1 | site:ward) or (1 | site/ward).")
    return [RandomTerm(tuple(v.token for v in term), left.finish(), node.operator == "|") for term in groupings]


def _merge_groupings(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """`(1 | g) + (0 + x | g)` is `(1 + x || g)`."""
    merged: dict[frozenset[str], RandomTerm] = {}
    for term in terms:
        earlier = merged.setdefault(frozenset(term.grouping), term)
        if earlier.coefficients == term.coefficients:
            continue
        both = (earlier.coefficients, term.coefficients)
        if any(t.correlated and t.coefficients.intercept + len(t.coefficients.terms) > 1 for t in (earlier, term)):
            raise InputError(f"The formula groups by '{term.name}' twice. Join them, as in (1 + x + z | {term.name}).")
        slopes = tuple(_distinct(both[0].terms + both[1].terms))
        coefficients = Terms(both[0].intercept or both[1].intercept, slopes)
        merged[frozenset(term.grouping)] = RandomTerm(earlier.grouping, coefficients, correlated=False)
    return tuple(merged.values())
