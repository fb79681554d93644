"""The loads of candidates on the state's owned unknowns, each as a sparse row."""

import numpy as np
import ufl
from dolfinx.mesh import MeshTags, meshtags
from scipy import sparse

from dualsparse._assembly.checks import entity_dimension
from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.measures import EntityFinder
from dualsparse._assembly.points import in_space
from dualsparse._assembly.probes import probes
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sites import require_scalar
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Indices

type Loads = dict[int, sparse.csr_array]  # by candidate


def is_tagged(integral: ufl.Integral) -> bool:
    return integral.subdomain_id() != "everywhere" and isinstance(
        integral.subdomain_data(), MeshTags
    )


def form_load(space: StateSpace, form: ufl.Form, name: str) -> sparse.csr_array:
    """Each tag gives way to the tag 1, so that candidates with one integrand compile only once."""
    load, label = np.zeros(space.owned), f"candidate {name!r}"
    for integral in form.integrals():
        if is_tagged(integral):
            kind = integral.integral_type()
            (entities,) = EntityFinder(space, kind).covered([(label, [integral])])
            tags = meshtags(space.V.mesh, entity_dimension(space.V, kind), entities, 1)
            integral = integral.reconstruct(subdomain_id=1, subdomain_data=tags)
        load += assemble_load(space, ufl.Form([integral]), label)
    return sparse.csr_array(load[None])


def point_loads(via: Quantity, names: list[str], points: dict[int, list[float]]) -> Loads:
    if not points:
        return {}
    require_scalar(via)
    rows, places = list(points), in_space(np.array(list(points.values())), via.space.V.mesh)
    found = probes(via, places, lambda index: f"candidate {names[rows[index]]!r}").local
    return {row: found[[index]] for index, row in enumerate(rows)}


def measure_loads(via: Quantity, region: Region, entities: dict[int, Indices]) -> Loads:
    """The entities of each are among the region's."""
    loads = {}
    for row, own in entities.items():
        require_scalar(via)
        if region.of_cells:
            via.require_in_cells("a candidate on cells")
        form = region.integral(None, via.test, part=np.searchsorted(region.entities, own))
        loads[row] = sparse.csr_array(assemble_load(via.space, form, "control_via")[None])
    return loads
