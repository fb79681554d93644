"""The tracking term ½ yᵀ Mo y − gᵀy + c, over a region or at sensors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dualsparse._arguments import positive_number
from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.moments import moments
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region, require_free_nodes
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._discrete.observation import AssembledObservation, Observation, SensorObservation
from dualsparse._errors import InputError
from dualsparse._parallel import Array, global_max, global_sum, shared_dot
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-12  # of its weight, by which a sensor on a wall may seem to see the nodes behind it


@dataclass(frozen=True, eq=False)
class Tracked:
    """The term for one target."""

    Mo: Observation
    g: Array
    c: float
    size: float  # of the region, or the sum of the weights of the readings
    target: Any  # a field as it was given, or the readings
    levelled: Callable[[Array], Array] | None = None  # gives a state any constant that is free
    rms_errors: Callable[[Array], Array] | None = None  # of a state, in each step of a series


class Tracking(Protocol):
    """It makes the term for any target."""

    has_sensors: bool

    @property
    def domain_mass(self) -> tuple[Matrix, Matrix] | None:
        """The mass matrix of the mesh, on all nodes and on the free ones, for others to share."""

    def by_step(self, target: Any, count: int, kind: str) -> Any:
        """The target of a series, in a form that has its steps first. Does not communicate."""

    def tracked(self, target: Any, known: Observation | None, lift: Array, step: int) -> Tracked:
        """`lift` holds the Dirichlet values."""

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]: ...

    def destroy(self) -> None: ...


def snapshot(target: Any) -> Any:
    """Users often refill one Function or array for the next problem."""
    return target.copy() if isinstance(target, fem.Function | np.ndarray | list) else target


def require_seen(comm: MPI.Comm, tracked: Tracked) -> Tracked:
    if not tracked.size:
        raise InputError("target has no reading: all those with a weight are masked")
    require_free_nodes(comm, "observe_on", tracked.Mo.lumped)
    return tracked


class RegionTracking:
    has_sensors = False

    def __init__(self, region: Region, via: Quantity, assembler: Assembler, free: Free) -> None:
        self._region, self._via, self._free, comm = region, via, free, via.space.comm
        if region.of_cells:
            via.require_in_cells("observe_on over cells")
        form = region.integral(via.trial, via.test)
        if form.integrals_by_type("interior_facet"):
            assembler = Assembler(via.space, form)
        self._mass = assembler.matrix(form, "the mesh" if via.is_value else "observe_via")
        if via.is_nodal:
            sums = sizes = self._mass @ np.ones(via.space.owned)
        else:
            sums, sizes = self._mass.absolute_row_sums(), region.load(1.0, region.name)[0]
        self._size, whole = global_sum(comm, sizes.sum(), sums.sum())
        if not whole:
            raise InputError("observe_via is zero on all of observe_on")
        # A wall leaves rounding errors on the unknowns behind it, unless their basis is exact.
        sums = sums * (via.is_nodal or sums > _ROUNDING**2 * global_max(comm, sums))
        lumped = free.diagonal(sums)
        require_free_nodes(comm, region.name, lumped)
        rank = int(global_sum(comm, np.count_nonzero(lumped))[0])
        is_domain, of_cells = (
            region.is_domain and via.is_nodal,
            region.of_cells and not via.has_derivatives,
        )
        self._Mo = AssembledObservation(free.matrix(self._mass), lumped, is_domain, of_cells, rank)
        self.domain_mass = (self._mass, self._Mo.matrix) if is_domain else None

    def by_step(self, target: Any, count: int, kind: str) -> Any:
        return target

    def tracked(self, target: Any, known: Observation | None, lift: Array, step: int) -> Tracked:
        load, square = moments(self._region, self._via, target, "target", self._mass)
        lifted = self._mass @ lift
        c = square / 2 + global_sum(self._region.nodes.comm, lift @ (lifted / 2 - load))[0]
        return Tracked(self._Mo, self._free.loads(load - lifted), float(c), self._size, target)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        if noise is None:
            raise InputError("without Sensors, fit_noise needs noise=, the RMS error of the target")
        return positive_number(noise, "noise") ** 2 * self._size, 0.0

    def destroy(self) -> None:
        self._mass.destroy()
        self._Mo.destroy()


class SensorTracking:
    domain_mass, has_sensors = None, True

    def __init__(self, sensors: LocatedSensors, free: Free) -> None:
        every = sensors.probes
        self._sensors = sensors
        sees = free.shares(every) > _ROUNDING
        self._probes = free.functionals(every.scaled(sees.astype(float)))

    def by_step(self, target: Any, count: int, kind: str) -> Any:
        if target is None:
            return None
        is_list = isinstance(target, list | tuple)
        rows: Any = target if is_list else self._sensors.table(target, "target")
        if (is_list or rows.ndim) and len(rows) and all(map(_is_one_number, rows)):
            raise InputError(
                f"with Sensors, target must have one row of readings for each of the {count} "
                f"{kind}s, but is a flat list of {len(rows)} numbers"
            )
        return rows

    def tracked(self, target: Any, known: Observation | None, lift: Array, step: int) -> Tracked:
        readings = self._sensors.readings(target)
        weights = self._sensors.weights(readings, step)
        if not (isinstance(known, SensorObservation) and known.is_for(self._probes, weights)):
            known = SensorObservation(self._probes, weights)
        misfit = readings.filled(0) - self._sensors.probes @ lift
        g = self._probes.combined(weights * misfit)
        return Tracked(known, g, shared_dot(weights, misfit**2) / 2, math.fsum(weights), readings)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        """Those of χ²."""
        assert isinstance(Mo, SensorObservation)
        weights = Mo.sensor_weights[Mo.sensor_weights > 0]
        if noise is None or not weights.size:
            return weights.size, 2 * weights.size
        if np.ptp(weights) > 1e-12 * weights[0]:
            raise InputError(
                "noise= gives all sensors one standard deviation, but their weights differ; leave "
                "it out, and give the sensors their sigma"
            )
        each = positive_number(noise, "noise") ** 2 * float(weights[0])
        return weights.size * each, 2 * weights.size * each**2

    def destroy(self) -> None:
        """It holds no PETSc object."""


def _is_one_number(entry: Any) -> bool:
    return isinstance(entry, Real) or entry is np.ma.masked
