"""Dirichlet conditions, as the nodes that they fix and the values there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.fields import Field
from dualsparse._assembly.measures import boundary_facets
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require


class InterpolatedCondition(fem.DirichletBC):
    """It keeps the formula that its values came from, which may depend on a problem's clock."""

    def __init__(self, condition: fem.DirichletBC, formula: Field, V: fem.FunctionSpace) -> None:
        super().__init__(condition._cpp_object)
        self.formula = formula
        self.shape = tuple(map(int, V.ufl_element().reference_value_shape))
        self._path = tuple(V.component())

    def first_component(self, whole: fem.FunctionSpace) -> int:
        """Where those of the formula begin among the components of the whole space."""
        first, element = 0, whole.ufl_element()
        for index in self._path:
            first += sum(each.reference_value_size for each in element.sub_elements[:index])
            element = element.sub_elements[index]
        return first


class SpreadCondition(fem.DirichletBC):
    """It follows a Constant where DOLFINx takes only a Function, as for a vector in a mixed space.

    `components` has the Constant's component for each entry of that Function.
    """

    def __init__(
        self, condition: fem.DirichletBC, constant: fem.Constant, components: Indices
    ) -> None:
        super().__init__(condition._cpp_object)
        self.constant, self._components = constant, components
        self._spread()

    def set(self, *arguments: Any, **options: Any) -> None:
        self._spread()
        super().set(*arguments, **options)

    def _spread(self) -> None:
        self._cpp_object.value.x.array[:] = self.constant.value.ravel()[self._components]


def value_of(condition: fem.DirichletBC) -> Any:
    """The Constant or Function that it reads when it is used."""
    return condition.constant if isinstance(condition, SpreadCondition) else condition.g


def fixed_by(space: Dofs, condition: fem.DirichletBC) -> Indices:
    """The owned unknowns, in increasing order. Does not communicate."""
    dofs = np.unique(condition.dof_indices()[0])
    return dofs[dofs < space.owned]


def dirichlet_data(space: Dofs, bcs: Sequence[fem.DirichletBC] | None) -> tuple[Mask, Array]:
    """Which owned unknowns are fixed, and the state's values there."""
    V = space.V
    if bcs is None:
        dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V))
        bcs = [fem.dirichletbc(space.local_function(np.zeros(space.local), "zero"), dofs)]
    elif bcs and 0 in (counts := global_sum(space.comm, *(bc.dof_indices()[1] for bc in bcs))):
        raise InputError(
            f"condition {counts.index(0)} of bcs fixes no node; check the tag, or the tolerance of "
            "the test that locates it"
        )
    fixed, values = np.zeros(space.local, dtype=bool), np.zeros(space.local)
    with all_or_none(space.comm):
        for bc in bcs:
            fixed[bc.dof_indices()[0]] = True
            bc.set(values)
    values = values[: space.owned]
    require(space.comm, np.isfinite(values).all(), "bcs contains NaN or infinity")
    return fixed[: space.owned], values
