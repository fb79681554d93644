"""Sparse optimal control of elliptic PDEs with FEniCSx, PETSc and MPI."""

from dualsparse._environment import check_environment as _check_environment

_check_environment()

from dualsparse import gallery, norms
from dualsparse._api.evaluate import evaluate
from dualsparse._api.load import load
from dualsparse._api.load_cases import LoadCases
from dualsparse._api.problem import Problem
from dualsparse._api.series import Series
from dualsparse._api.solution import Solution
from dualsparse._api.solve import solve
from dualsparse._api.transient import TransientProblem
from dualsparse._assembly.actuators import Actuator
from dualsparse._assembly.candidates import Candidates
from dualsparse._assembly.constraint import Constraint
from dualsparse._assembly.sensors import Sensors
from dualsparse._errors import ConvergenceError, InfeasibleError, InputError
from dualsparse._meshes import TaggedMesh, read_mesh
from dualsparse._records.report import Iteration
from dualsparse._searches.budget import fit_budget
from dualsparse._searches.choice import Choice, choose
from dualsparse._searches.location import Location, locate
from dualsparse._searches.noise import fit_noise
from dualsparse._searches.path import path
from dualsparse._searches.placement import Placement
from dualsparse._sources.source import Source
from dualsparse._version import __version__

__all__ = [
    "Actuator",
    "Candidates",
    "Choice",
    "Constraint",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Iteration",
    "LoadCases",
    "Location",
    "Placement",
    "Problem",
    "Sensors",
    "Series",
    "Solution",
    "Source",
    "TaggedMesh",
    "TransientProblem",
    "__version__",
    "choose",
    "evaluate",
    "fit_budget",
    "fit_noise",
    "gallery",
    "load",
    "locate",
    "norms",
    "path",
    "read_mesh",
    "solve",
]
