"""What DOLFINx or UFL can raise on some ranks only is raised on all."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from reference_cases import unit_space

import dualsparse
from dualsparse import InputError, gallery, norms

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
COMM = MPI.COMM_WORLD
GOOD = {"target": 1.0, "alpha": 1e-3, "beta": 1e-3}


def laplacian(V):
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def tagged_interior(V, facets):
    return ufl.Measure("dS", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, facets, 1))(1)


def with_interior_term(name, V, measure):
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if name == "source":
        return dualsparse.Problem(V, source=ufl.avg(v) * measure, **GOOD)
    return dualsparse.Problem(V, operator=laplacian(V) + ufl.avg(y * v) * measure, **GOOD)


@pytest.mark.parametrize(
    ("name", "tagged"), [("operator", True), ("operator", False), ("source", False)]
)
def test_interior_facets_give_the_one_rank_answer_or_ask_for_ghost_cells(name, tagged):
    def beta_max(comm, ghost_mode):
        V = unit_space(6, comm=comm, ghost_mode=ghost_mode)
        lower_part = mesh.locate_entities(V.mesh, 1, lambda x: x[1] < 0.7)
        measure = tagged_interior(V, lower_part) if tagged else ufl.dS
        return with_interior_term(name, V, measure).beta_max()

    alone = COMM.bcast(beta_max(MPI.COMM_SELF, mesh.GhostMode.none) if COMM.rank == 0 else None)
    assert beta_max(COMM, mesh.GhostMode.shared_facet) == pytest.approx(alone, rel=1e-8)
    if COMM.size > 1:
        with pytest.raises(InputError, match=rf"{name} integrates .*GhostMode\.shared_facet"):
            beta_max(COMM, mesh.GhostMode.none)


def test_interior_facets_within_ranks_need_no_ghost_cells():
    V = unit_space(6, ghost_mode=mesh.GhostMode.none)
    facets = mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 2)
    inner = np.setdiff1d(facets, V.mesh.topology.interprocess_facets())
    damped = with_interior_term("operator", V, tagged_interior(V, inner))
    assert damped.beta_max() < 0.9 * dualsparse.Problem(V, **GOOD).beta_max()


@pytest.mark.parametrize("fault", ["belong to another mesh", "have dimension 1, not 2"])
def test_the_tags_of_a_form_must_fit_its_measure(fault):
    V = unit_space(6)
    tagged, dimension = (V.mesh, 1) if "dimension" in fault else (unit_space(9).mesh, 2)
    entities = mesh.locate_entities(tagged, dimension, lambda x: x[0] < 2)
    dx = ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(tagged, dimension, entities, 1))
    with pytest.raises(InputError, match=f"the tags of source {fault}"):
        dualsparse.Problem(V, source=ufl.TestFunction(V) * dx(1), **GOOD)


class CompilerError(BaseException):
    """Like some of UFL's errors, it is no `Exception`."""


@pytest.mark.parametrize(
    ("call", "rank"),
    [
        ("ffcx.codegeneration.jit.compile_forms", 0),
        ("ffcx.codegeneration.jit.compile_forms", -1),
        ("dolfinx.fem.forms.get_integration_domains", -1),
        ("dolfinx.fem.assemble_matrix", -1),
        ("dolfinx.fem.assemble_vector", -1),
        ("dolfinx.fem.assemble_scalar", -1),
        ("dolfinx.fem.Expression.eval", -1),
        ("dolfinx.fem.DirichletBC.set", -1),
        ("dolfinx.fem.Function.interpolate", -1),
        ("dualsparse.norms.batches", -1),
        ("dualsparse._files.xdmf.on_geometry_nodes", -1),
    ],
)
def test_a_failure_on_one_rank_reaches_all(call, rank, monkeypatch, shared_path):
    def fail(*arguments, **options):
        raise CompilerError(call)

    if COMM.rank == rank % COMM.size:
        monkeypatch.setattr(call, fail)
    with pytest.raises(CompilerError, match=call):
        problem = gallery.waves(6)
        ones = norms.quasi_interpolate(problem.V, 1.0)
        norms.exact_l1(ones)
        dualsparse.solve(problem.replace(beta=2 * ones)).export(shared_path / "a.xdmf")


def test_a_bad_argument_of_the_gallery_on_one_rank_reaches_all():
    last = COMM.rank == COMM.size - 1
    with pytest.raises(InputError, match="n must be"):
        gallery.waves(0 if last else 4)
    with pytest.raises(InputError, match="alpha must be"):
        gallery.manufactured(4, alpha=np.nan if last else 1.0)
