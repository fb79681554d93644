"""A user's residual form with its unknown: checked, copied and differentiated."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dualsparse._assembly.candidates import Candidates
from dualsparse._assembly.checks import check_form, same_space
from dualsparse._assembly.constraint import Constraint
from dualsparse._assembly.forms import AnyForm, assemble_load, compile_form
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.state_space import StateSpace
from dualsparse._assembly.thickness import weighted
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, require
from dualsparse._petsc.matrix import Matrix

_HOW = (
    "For a nonlinear state, write it with a Function and name that as the unknown: "
    "T = fem.Function(V); F = (1 + T**2) * dot(grad(T), grad(v)) * dx; "
    "Problem(V, operator=F, unknown=T, ...)"
)
_VALUES_ONLY = "target", "initial", "bcs", "state_bounds"  # these can only mean the first guess


def linear_operator(space: StateSpace, given: Any, thickness: fem.Function | None) -> ufl.Form:
    """Checked. By default it is the Laplacian."""
    with all_or_none(space.comm):
        if given is not None:
            check_form(space.V, given, "operator", arity=2, advice=f". {_HOW}")
    if given is not None:
        return given
    y, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    return weighted(ufl.inner(ufl.grad(y), ufl.grad(v)), thickness) * ufl.dx


class Residual:
    """It works on copies of the form's Functions and Constants, so the user's may change."""

    def __init__(
        self, space: StateSpace, form: Any, unknown: Any, clock: fem.Constant | None = None
    ) -> None:
        self._space, self._unknown, self._given_clock, V = space, unknown, clock, space.V
        with all_or_none(space.comm):
            _check(V, form, unknown)
            form = ufl.algorithms.expand_derivatives(form)
            copies = {x: x.copy() for x in form.coefficients()}
            copies |= {x: fem.Constant(V.mesh, x.value.copy()) for x in form.constants()}
            self._state, self._clock = copies[unknown], copies.get(clock)
            form = ufl.replace(_with_fixed_quadrature(form), copies)
            derivative = ufl.derivative(form, self._state, ufl.TrialFunction(V))
            self.derivative = ufl.algorithms.expand_derivatives(derivative)
        self.guess: Array = unknown.x.array[: space.owned].copy()
        require(space.comm, np.isfinite(self.guess).all(), "unknown contains NaN or infinity")
        self.is_affine = self._state not in self.derivative.coefficients()
        self._forms = [compile_form(space, x, "operator") for x in (form, self.derivative)]
        self.assembler = Assembler(space, self.derivative)

    def with_form(self, form: Any) -> "Residual":
        """With the same unknown, clock and first guess."""
        other = Residual(self._space, form, self._unknown, self._given_clock)
        other.guess = self.guess
        return other

    def move_to(self, state: Array, time: float | None) -> None:
        """`state` is on the owned unknowns."""
        self._state.x.array[: state.size] = state
        self._state.x.scatter_forward()
        if self._clock is not None:
            self._clock.value = time

    def vector(self) -> Array:
        return assemble_load(self._space, self._forms[0], "operator")

    def matrix(self) -> Matrix | None:
        """None if it is not finite."""
        try:
            return self.assembler.matrix(self._forms[1], "operator")
        except InputError:
            return None

    def second_derivative(self, adjoint: Array) -> Array:
        """Of F(y; adjoint), in the direction of a constant and of each basis function."""
        p, form = self._second
        p.x.array[: adjoint.size] = adjoint
        p.x.scatter_forward()
        return assemble_load(self._space, form, "operator")

    @cached_property
    def _second(self) -> tuple[fem.Function, AnyForm]:
        p, one, (v, y) = self._state.copy(), self._state.copy(), self.derivative.arguments()
        one.x.array[:] = 1
        form = ufl.derivative(ufl.replace(self.derivative, {v: p, y: one}), self._state, v)
        form = ufl.algorithms.expand_derivatives(form)
        return p, form if form.empty() else compile_form(self._space, form, "operator")

    def require_absent(self, arguments: Mapping[str, Any]) -> None:
        """Other arguments are read once, and would not follow the state."""
        for name, given in arguments.items():
            require(
                self._space.comm,
                name in _VALUES_ONLY or not _holds(given, self._unknown),
                f"{name} cannot be combined with the unknown: only operator may depend on it. "
                + {
                    "source": "Subtract that term from operator",
                    "capacity": "Take the enthalpy as the unknown",
                    "observe_via": "Write it with the trial function, in which it must be linear",
                }.get(name, "If you mean its present values, use a copy"),
            )


def _check(V: fem.FunctionSpace, form: Any, unknown: Any) -> None:
    if not isinstance(unknown, fem.Function) or not same_space(V, unknown.function_space):
        raise InputError("unknown must be a Function in V")
    if form is None or (isinstance(form, ufl.Form) and len(form.arguments()) == 2):
        raise InputError(
            f"with unknown, operator must be a residual form, which has no trial function. {_HOW}"
        )
    check_form(V, form, "operator", arity=1)
    functions = ufl.algorithms.expand_derivatives(form).coefficients()
    if any(x is not unknown and _is_view(x, unknown) for x in functions):
        raise InputError(
            "operator holds a part of unknown from sub() or its own split(), which UFL cannot "
            "differentiate; take the parts from ufl.split(unknown)"
        )
    if unknown not in functions:
        raise InputError("operator does not depend on unknown; pass the Function that it holds")


def _with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """UFL would choose another rule for the derivative, which would then not be the exact one.

    As in the compiler, terms over one region get the rule that the most demanding of them needs.
    """
    key = "quadrature_degree"
    wanted: dict[tuple[str, Any], int] = {}
    for integral in (x for x in form.integrals() if key not in x.metadata()):
        data = ufl.algorithms.compute_form_data(
            ufl.Form([integral]), do_apply_integral_scaling=True
        )
        parts = (part for each in data.integral_data for part in each.integrals)
        degree = max(
            (np.max(x.metadata()["estimated_polynomial_degree"]) for x in parts), default=0
        )
        region = integral.integral_type(), integral.subdomain_id()
        wanted[region] = max(wanted.get(region, 0), int(degree))

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        regions = ((integral.integral_type(), x) for x in (integral.subdomain_id(), "everywhere"))
        degree = max(wanted.get(region, 0) for region in regions)
        return integral.reconstruct(metadata={key: degree} | integral.metadata())

    return ufl.Form(list(map(fixed, form.integrals())))


def _holds(given: Any, unknown: fem.Function) -> bool:
    if isinstance(given, Constraint | Candidates):
        given = vars(given)
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return any(_holds(part, unknown) for part in given)
    is_ufl = isinstance(given, ufl.Form | ufl.core.expr.Expr)
    return is_ufl and any(_is_view(x, unknown) for x in ufl.algorithms.extract_coefficients(given))


def _is_view(function: fem.Function, unknown: fem.Function) -> bool:
    return function is unknown or np.shares_memory(function.x.array, unknown.x.array)
