"""What Gauss–Newton learns from its steps, and the terms that this sets for the next problem."""

from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from dualsparse._discrete.constraints import RAMP
from dualsparse._errors import InfeasibleError
from dualsparse._methods.infeasibility import ProvenInfeasibleError
from dualsparse._methods.margin import Margin
from dualsparse._nonlinear.anderson import Anderson, Proposal
from dualsparse._nonlinear.curvature import convex_part
from dualsparse._nonlinear.line_search import DECAY, LineSearch, Move
from dualsparse._nonlinear.states import Linearization, States
from dualsparse._nonlinear.subproblem import Subproblem, Terms
from dualsparse._parallel import Array, global_max
from dualsparse._records.memory import Notes, attributes

NEAR = 0.3  # of the control; a longer step says little of the curvature at the optimum

_LEAST_TREND = 3  # a step within so many times its own error shows no trend
_MOST_SETBACKS = 3  # steps that are shortened or slow, before the second derivative pays
_LEAST_RESTORED = 2**-7  # if a linearization cannot mend this share of a violation, none will
_REMEMBERED = "_setbacks", "_was_mixed"
_LOCAL = (
    "The state is nonlinear, so a very different control is not ruled out. Relax a limit, or widen "
    "the control's bounds or region"
)


class Safeguards:
    def __init__(self, states: States, tol: float) -> None:
        self._equation, self._cost = states.equation, states.system.cost
        self.terms, self._anderson = Terms(), Anderson(self._cost.M)
        self._setbacks, self._was_mixed = 0, False
        self._margin = Margin(tol, may_widen=not self._equation.is_affine, least=0.0)

    def relax_limits(self, error: ProvenInfeasibleError, base: Linearization) -> None:
        """The linearization cannot meet the limits. Ask for less, or give up."""
        terms = self.terms
        if terms.restored <= _LEAST_RESTORED:
            raise InfeasibleError(f"{error.conflict}. {_violations(base)}. {_LOCAL}") from None
        restored = terms.restored / 2 if terms.margins is None else terms.restored
        self.terms, self._anderson.proposals = replace(terms, restored=restored, margins=None), []

    def mixed(self, sub: Subproblem, proposal: Proposal) -> tuple[Array, Array] | None:
        """An accelerated control with a guess at its state, if the steps shrink slowly."""
        anderson, length = self._anderson, sub.relative(proposal.step)
        if not _LEAST_TREND * sub.method.residual < length <= NEAR or sub.terms.restored < 1:
            anderson.proposals = []
            return None
        anderson.add(proposal)
        if not (anderson.is_slow() or (self._was_mixed and len(anderson.proposals) > 1)):
            return None
        u, y = anderson.mixed()
        return np.clip(u, self._cost.lower, self._cost.upper), y

    def aims_inside(self, search: LineSearch, new: Linearization) -> bool:
        """Whether the true state is just outside a limit, and the next problem is to mend that."""
        missed = search.violation(new, of_equalities=False)
        if not self._margin.widens(missed, elasticity=search.elasticity):
            return False
        self.terms = replace(self.terms, margins=self._margin.share * search.ranges)
        return True

    def adapt(self, search: LineSearch, move: Move, p: Array, was_slow: bool) -> None:
        old, anderson, curvature = self.terms, self._anderson, None
        self._setbacks += was_slow or move.length < 1
        self._was_mixed = move.is_mixed
        if self._setbacks >= _MOST_SETBACKS:
            curvature = convex_part(move.to.system, self._equation, move.to.y, p)
        # A mixed step is smooth, and says little of the curvature that σ has to match.
        sigma = old.sigma if move.is_mixed and not anderson.is_full else search.next_sigma(move)
        is_first = old.curvature is None and curvature is not None
        if is_first or sigma != old.sigma:  # the steps are then those of another iteration
            anderson.proposals = []
        elif was_slow and not move.is_mixed:
            del anderson.proposals[:-1]
        restored, care = min(2 * old.restored, 1.0), old.care / DECAY**search.is_too_inexact
        self.terms = Terms(sigma / DECAY**is_first, restored, old.margins, curvature, care)

    @property
    def notes(self) -> Notes:
        """They lack the margins, which the next step would set again."""
        values = attributes(self, _REMEMBERED)
        values |= {"margin": self._margin.share, "attempts": self._margin.attempts}
        values |= attributes(self.terms, ["sigma", "restored", "care"])
        states = {} if self.terms.curvature is None else {"curvature": self.terms.curvature}
        controls = {}
        for k, each in enumerate(self._anderson.proposals):
            states[f"y{k}"], controls[f"u{k}"], controls[f"step{k}"] = each.y, each.u, each.step
        return Notes(values, states, controls)

    def restore(self, notes: Notes) -> None:
        values, states, controls = notes.values, notes.states, notes.controls
        notes.restore(self, _REMEMBERED)
        self._margin.share, self._margin.attempts = values["margin"], values["attempts"]
        self.terms = Terms(
            values["sigma"], values["restored"], None, states.get("curvature"), values["care"]
        )
        self._anderson.proposals = [
            Proposal(controls[f"u{k}"], states[f"y{k}"], controls[f"step{k}"])
            for k in takewhile(lambda k: f"u{k}" in controls, count())
        ]


def _violations(base: Linearization) -> str:
    constraints = base.system.constraints
    of_state, of_rows = constraints.split(constraints.violations(base.y, base.u))
    worst = {"state_bounds": global_max(constraints.comm, of_state)}
    for name, values in constraints.by_name(of_rows).items():
        worst["the ramp" if name == RAMP else repr(name)] = values.max(initial=0)
    broken = " and ".join(f"{name} by {most:.2g}" for name, most in worst.items() if most)
    return f"The nearest that was found breaks {broken or 'them'}"
