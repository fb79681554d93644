"""Linear maps in stages, such as time steps, and the programs on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dualsparse._convex.models import Dense, Model, Solve, triangle
from dualsparse._parallel import Array, Mask


@dataclass(frozen=True, eq=False)
class Stage:
    """Its state is z = T z_before + B x, and G z is tracked. Without a T it stands alone."""

    T: Array | None
    B: Any  # dense or sparse
    G: Array


class Stages:
    """Vectors hold one block a stage, and may be the columns of an array."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self.z, self.x = (_slices([stage.B.shape[axis] for stage in stages]) for axis in (0, 1))

    def states(self, x: Array) -> Array:
        blocks: list[Array] = []
        for stage, part in zip(self.stages, self.x, strict=True):
            own = stage.B @ x[part]
            blocks.append(own if stage.T is None else own + stage.T @ blocks[-1])
        return np.concatenate(blocks)

    def transposed(self, loads: Array) -> Array:
        """The transpose of `states`."""
        blocks, later = [], np.zeros(1)
        for stage, part in zip(self.stages[::-1], self.z[::-1], strict=True):
            blocks.append(stage.B.T @ (adjoint := loads[part] + later))
            later = np.zeros(1) if stage.T is None else stage.T.T @ adjoint
        return np.concatenate(blocks[::-1])

    def condensed(self) -> tuple["Stages", Array]:
        """One stage, whose state is x itself; and the matrix that gives these stages' states."""
        states = self.states(np.eye(size := self.x[-1].stop))
        G = np.vstack([each.G @ states[z] for each, z in zip(self.stages, self.z, strict=True)])
        stage = Stage(None, sparse.eye_array(size, format="csr"), np.linalg.qr(G, "r"))
        return Stages([stage]), states

    def model(self, spread: Any, on_states: Any, on_controls: Any) -> Model:
        """For the controls `spread` x, where each entry of x acts in one stage, in their order."""
        stages, spread = [], sparse.csr_array(spread)
        for stage, part in zip(self.stages, self.x, strict=True):
            own = spread[part]
            stages.append(Stage(stage.T, stage.B @ own[:, np.unique(own.indices)], stage.G))
        if len(stages) > 1:
            return Banded(stages, on_states, on_controls)
        B = sparse.csr_array(stages[0].B)
        return Dense(stages[0].G @ B, sparse.csr_array(on_states @ B + on_controls).toarray())


class Banded(Stages):
    """Several stages, of which a row takes one or two, unless it is `spanning`."""

    def __init__(self, stages: Sequence[Stage], on_states: Any, on_controls: Any) -> None:
        super().__init__(stages)
        self._Cz, self._Cx = sparse.csr_array(on_states), sparse.csr_array(on_controls)
        self._Czt, self._Cxt = self._Cz.T, self._Cx.T
        (first_z, last_z), (first, last) = _spans(self._Cz, self.z), _spans(self._Cx, self.x)
        last = np.maximum(last, last_z).clip(0)
        follows = np.array([stage.T is not None for stage in stages])
        # A row may reach back to the controls of the stage before, as a ramp does.
        self.spanning = (first_z < last) | (first < last - follows[last])
        self._local = [np.flatnonzero((last == k) & ~self.spanning) for k in range(len(stages))]
        self._keeps_controls = bool(((first < last) & ~self.spanning).any())

    def products(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        z = self.states(x)
        pairs = zip(self.stages, self.z, strict=True)
        tracked = np.concatenate([stage.G.T @ (stage.G @ z[part]) for stage, part in pairs])
        gradient = self.transposed(tracked + self._Czt @ multipliers)
        return gradient + self._Cxt @ multipliers, self._Cz @ z + self._Cx @ x

    def restricted(self, kept: Mask, rows: Array) -> "Banded":
        """To these entries of x, and with further rows on them."""
        pairs = zip(self.stages, self.x, strict=True)
        stages = [Stage(each.T, each.B[:, np.flatnonzero(kept[x])], each.G) for each, x in pairs]
        on_states = sparse.vstack([self._Cz, sparse.csr_array((len(rows), self._Cz.shape[1]))])
        return Banded(stages, on_states, sparse.vstack([self._Cx[:, kept], sparse.csr_array(rows)]))

    @cached_property
    def spanning_rows(self) -> Array:
        rows = np.flatnonzero(self.spanning)
        return self.transposed(self._Cz[rows].toarray().T) + self._Cx[rows].toarray().T

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        """Each stage's rows on its state; and on its controls, then any that the last has kept."""
        blocks = []
        for k, rows in enumerate(self._local):
            on_controls = self._Cx[rows]
            before = self.x[k - 1] if k and self._keeps_controls else slice(0)
            parts = [on_controls[:, part].toarray() for part in (self.x[k], before)]
            blocks.append((self._Cz[rows][:, self.z[k]].toarray(), np.hstack(parts)))
        return blocks

    def factorized(self, diagonal: Array, row_diagonal: Array) -> Solve:
        """Riccati's recursion in square roots. A stage hands on its kept controls and its state."""
        factors, later, weights = [], np.zeros((0, 0)), ~self.spanning / row_diagonal
        for k, stage in reversed(list(enumerate(self.stages))):
            (Cz, Cx), root = self._blocks[k], np.sqrt(weights[self._local[k], None])
            r, m = stage.B.shape
            kept = m * self._keeps_controls
            later = later if later.size else np.zeros((0, kept + r))
            on_state = np.vstack([later[:, kept:], stage.G, root * Cz])
            width = Cx.shape[1] + (0 if stage.T is None else stage.T.shape[1])
            rows, top = np.zeros((len(on_state), width), order="F"), np.zeros((width, width))
            rows[:, :m] = on_state @ stage.B
            if stage.T is not None:
                rows[:, Cx.shape[1] :] = on_state @ stage.T
            rows[: len(later), :kept] += later[:, :kept]
            rows[len(rows) - len(Cx) :, : Cx.shape[1]] += root * Cx
            top[range(m), range(m)] = np.sqrt(diagonal[self.x[k]])
            R = triangle(top, rows)
            inverse = linalg.lapack.dtrtri(R[:m, :m])[0] if m else R[:0, :0]
            factors.append((stage, kept, inverse, R[:m, m:].copy(), self.x[k], self.z[k]))
            later = R[m:, m:]

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            loads, x = weights[:, None] * b, np.empty_like(a)
            a, z = a + self._Cxt @ loads, self._Czt @ loads
            handed = a[:0]
            for stage, kept, inverse, coupling, xs, zs in factors:
                a[xs][: min(kept, len(handed))] += handed[:kept]
                if len(handed) > kept:
                    z[zs] += handed[kept:]
                x[xs] = inverse.T @ (a[xs] + stage.B.T @ z[zs])
                handed = -coupling.T @ x[xs]
                if stage.T is not None:
                    handed[len(handed) - stage.T.shape[1] :] += stage.T.T @ z[zs]
            state = handed
            for stage, kept, inverse, coupling, xs, zs in reversed(factors):
                x[xs] = inverse @ (x[xs] - coupling @ handed[: coupling.shape[1]])
                state = stage.B @ x[xs] + (0.0 if stage.T is None else stage.T @ state)
                z[zs], handed = state, np.concatenate([x[xs][:kept], state])
            return x, weights[:, None] * (self._Cz @ z + self._Cx @ x - b)

        return solve


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def _spans(rows: sparse.csr_array, parts: list[slice]) -> tuple[Any, Any]:
    """The first and the last stage that each row has an entry in."""
    entries = rows.tocoo()
    stages = np.searchsorted([part.stop for part in parts], entries.col, side="right")
    first, last = np.full(rows.shape[0], len(parts)), np.full(rows.shape[0], -1)
    np.minimum.at(first, entries.row, stages)
    np.maximum.at(last, entries.row, stages)
    return first, last
