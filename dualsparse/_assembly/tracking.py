"""The tracking term ½ yᵀ Mo y − gᵀy + c, over a region or at sensors."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dualsparse._arguments import positive_number
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.regions import Region, require_free_nodes
from dualsparse._assembly.sensors import LocatedSensors
from dualsparse._discrete.observation import AssembledObservation, Observation, SensorObservation
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, global_sum
from dualsparse._petsc.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Tracked:
    """The term for one target."""

    Mo: Observation
    g: Array
    c: float
    size: float  # of the region, or the sum of the weights of the readings
    target: Any  # as given, for pictures


def snapshot(target: Any) -> Any:
    """Users often refill one Function or array for the next problem."""
    return target.copy() if isinstance(target, fem.Function | np.ndarray | list) else target


def require_seen(comm: MPI.Comm, tracked: Tracked) -> Tracked:
    if not tracked.size:
        raise InputError("target has no reading: all those with a weight are masked")
    require_free_nodes(comm, "observe_on", tracked.Mo.weights)
    return tracked


class RegionTracking:
    def __init__(self, region: Region, assembler: Assembler, free: Indices) -> None:
        self._region, self._free = region, free
        self._mass = region.mass(assembler)
        weights = self._mass @ np.ones(region.nodes.owned)
        comm, on_free = region.nodes.comm, weights[free]
        require_free_nodes(comm, region.name, on_free)
        self._size, rank = global_sum(comm, weights.sum(), np.count_nonzero(on_free))
        self._Mo = AssembledObservation(
            self._mass.restricted(free), on_free, region.is_domain, region.of_cells, int(rank)
        )
        # The mass matrix of the whole mesh, on all nodes and on the free ones, for others to share.
        self.domain_mass: tuple[Matrix, Matrix] | None = (
            (self._mass, self._Mo.matrix) if region.is_domain else None
        )

    def tracked(self, target: Any, known: Observation | None, lift: Array) -> Tracked:
        """`lift` holds the Dirichlet values."""
        load, square = self._region.load(target, "target", self._mass)
        lifted = self._mass @ lift
        c = square / 2 + global_sum(self._region.nodes.comm, lift @ (lifted / 2 - load))[0]
        return Tracked(self._Mo, (load - lifted)[self._free], float(c), self._size, target)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        if noise is None:
            raise InputError("without Sensors, fit_noise needs noise=, the RMS error of the target")
        return positive_number(noise, "noise") ** 2 * self._size, 0.0

    def destroy(self) -> None:
        self._mass.destroy()
        self._Mo.destroy()


class SensorTracking:
    domain_mass = None

    def __init__(self, sensors: LocatedSensors, free: Indices) -> None:
        self._sensors, self._probes = sensors, sensors.probes.restricted(free)

    def tracked(self, target: Any, known: Observation | None, lift: Array) -> Tracked:
        readings, weights = self._sensors.weighted_readings(target)
        if not (isinstance(known, SensorObservation) and known.is_for(self._probes, weights)):
            known = SensorObservation(self._probes, weights)
        misfit = readings - self._sensors.probes @ lift
        g = self._probes.combined(weights * misfit)
        return Tracked(known, g, float(weights @ misfit**2 / 2), float(weights.sum()), target)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        """Those of χ²."""
        assert isinstance(Mo, SensorObservation)
        weights = Mo.sensor_weights[Mo.sensor_weights > 0]
        if noise is None or not weights.size:
            return weights.size, 2 * weights.size
        if np.ptp(weights) > 1e-12 * weights[0]:
            raise InputError(
                "noise= gives all sensors one standard deviation, but their weights differ; leave "
                "it out, and make each weight 1/sigma**2"
            )
        each = positive_number(noise, "noise") ** 2 * float(weights[0])
        return weights.size * each, 2 * weights.size * each**2

    def destroy(self) -> None:
        """It holds no PETSc object."""
