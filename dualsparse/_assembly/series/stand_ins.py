"""One expression in place of many that differ only in their numbers and functions."""

from itertools import count
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import BesselFunction, Expr, Power, RealValue


class StandIns:
    """Each number in an expression gives way to a Constant, and each function to a copy.

    The next expression gets the same ones, refilled. Otherwise each would be compiled anew.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._known: dict[tuple[int, Any], fem.Constant | fem.Function] = {}

    def put_in(self, datum: Any) -> Any:
        """The result holds until the next call. Does not communicate."""
        self._places, self._seen = count(), dict[int, Expr]()
        return self._in_datum(datum)

    def _in_datum(self, datum: Any) -> Any:
        if isinstance(datum, tuple):
            return tuple(map(self._in_datum, datum))
        if isinstance(datum, ufl.Form):
            parts = [i.reconstruct(self._in_expression(i.integrand())) for i in datum.integrals()]
            return ufl.Form(parts)
        return self._in_expression(datum) if isinstance(datum, Expr) else datum

    def _in_expression(self, expression: Expr) -> Expr:
        if isinstance(expression, RealValue | fem.Constant | fem.Function):
            return self._stand_in(expression)
        if not expression.ufl_operands:
            return expression
        if id(expression) not in self._seen:
            operands = [
                operand if _is_order(expression, place) else self._in_expression(operand)
                for place, operand in enumerate(expression.ufl_operands)
            ]
            self._seen[id(expression)] = expression._ufl_expr_reconstruct_(*operands)
        return self._seen[id(expression)]

    def _stand_in(self, terminal: Any) -> Expr:
        is_function = isinstance(terminal, fem.Function)
        kind = id(terminal.function_space) if is_function else terminal.ufl_shape
        if (key := (next(self._places), kind)) not in self._known:
            self._known[key] = terminal.copy() if is_function else self._constant(terminal)
        if is_function:
            self._known[key].x.array[:] = terminal.x.array
        else:
            self._known[key].value = _value(terminal)
        return self._known[key]

    def _constant(self, terminal: Any) -> fem.Constant:
        return fem.Constant(self._mesh, 1.0 * _value(terminal))


def _value(terminal: Any) -> Any:
    return terminal.value if isinstance(terminal, fem.Constant) else float(terminal)


def _is_order(expression: Expr, place: int) -> bool:
    """Whether this operand is a whole number that decides the code, or the quadrature rule."""
    operand = expression.ufl_operands[place]
    is_whole = isinstance(operand, RealValue) and float(operand).is_integer()
    return is_whole and isinstance(expression, Power if place else BesselFunction)
