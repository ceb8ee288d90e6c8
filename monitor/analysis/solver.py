"""The one place that talks to Z3."""

from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

import z3

from monitor.analysis.encoding import BOOLEAN, LIST, MAP, NUMBER, TEXT, Encoding, Term
from monitor.analysis.world import World
from monitor.language.values import Value

Model = Callable[[str], Fraction]
_LARGEST = 10_000


class Solver:
    def __init__(self) -> None:
        self._solver = z3.SimpleSolver()

    def solve(self, encoding: Encoding, seconds: float) -> Model | bool:
        """A model, False if there is none, or True if Z3 gave up."""
        solver = self._solver
        solver.set("timeout", max(int(seconds * 1000), 1))
        solver.push()
        try:
            solver.add(z3.parse_smt2_string("\n".join(encoding.lines)))
            if (verdict := solver.check()) != z3.sat:
                return bool(verdict != z3.unsat)
            model = solver.model()
        finally:
            solver.pop()
        symbols = {symbol.name(): symbol for symbol in model.decls()}

        def value(name: str) -> Fraction:
            if name not in symbols:
                return Fraction(name if name.isdigit() else 0)
            found = model[symbols[name]]
            return Fraction(z3.is_true(found)) if z3.is_bool(found) else Fraction(found.as_string())

        return value


def world_of(encoding: Encoding, model: Model) -> World:
    texts = {Fraction(tag): text for text, tag in encoding.texts.items()}

    def concrete(term: Term) -> Value:
        kind, number = str(model(term.kind)), model(term.value)
        size = encoding.sizes.get(term._replace(kind=""))
        length = min(int(model(size)), _LARGEST) if size else None
        if kind == NUMBER:
            return int(number) if number.denominator == 1 else Decimal(number.numerator) / number.denominator
        if kind == TEXT:
            return texts.get(number, f"other{number or ''}" if length is None else "x" * length)
        if kind == LIST:
            return [int(number)] * (bool(number) if length is None else length)
        return {BOOLEAN: bool(number), MAP: {f"key{n}": 0 for n in range(length or 0)}}.get(kind)

    values = {leaf: concrete(term) for leaf, term in encoding.leaves.items()}
    numerals = {leaf: concrete(term) for leaf, term in encoding.numerals.items() if values[leaf] is not None}
    return World(values | {leaf: number for leaf, number in numerals.items() if not isinstance(number, str)})
