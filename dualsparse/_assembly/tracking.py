"""The tracking term ½ yᵀ Mo y − gᵀy + c, over a region or at sensors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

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


class RegionTracking:
    def __init__(self, region: Region, assembler: Assembler, free: Indices, lift: Array) -> None:
        self._region, self._free, self._lift = region, free, lift
        self._mass = region.mass(assembler)
        weights = self._mass @ np.ones_like(lift)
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

    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        load, square = self._region.load(target, "target", self._mass)
        lifted = self._mass @ self._lift
        c = square / 2 + global_sum(self._region.nodes.comm, self._lift @ (lifted / 2 - load))[0]
        return Tracked(self._Mo, (load - lifted)[self._free], float(c), self._size)

    def plausible_error(self, Mo: Observation, noise: Any) -> float:
        """The largest tracking error that noise explains. Does not communicate."""
        if noise is None:
            raise InputError("without Sensors, fit_noise needs noise=, the RMS error of the target")
        return positive_number(noise, "noise") * math.sqrt(self._size)

    def destroy(self) -> None:
        self._mass.destroy()
        self._Mo.destroy()


class SensorTracking:
    domain_mass = None

    def __init__(self, sensors: LocatedSensors, free: Indices, lift: Array) -> None:
        self._sensors, self._probes = sensors, sensors.probes.restricted(free)
        self._lifted = sensors.probes @ lift

    def tracked(self, target: Any, known: Observation | None) -> Tracked:
        """It keeps the `known` Mo, unless other readings are masked."""
        readings, weights = self._sensors.weighted_readings(target)
        if not (isinstance(known, SensorObservation) and (known.sensor_weights == weights).all()):
            known = SensorObservation(self._probes, weights)
            require_free_nodes(self._probes.comm, "observe_on", known.weights)
        misfit = readings - self._lifted
        g = self._probes.combined(weights * misfit)
        return Tracked(known, g, float(weights @ misfit**2 / 2), float(weights.sum()))

    def plausible_error(self, Mo: Observation, noise: Any) -> float:
        """From the mean of χ², plus two of its standard deviations. Does not communicate."""
        assert isinstance(Mo, SensorObservation)
        weights = Mo.sensor_weights[Mo.sensor_weights > 0]
        error = math.sqrt(weights.size + 2 * math.sqrt(2 * weights.size))
        if noise is None:
            return error
        if np.ptp(weights) > 1e-12 * weights[0]:
            raise InputError(
                "noise= gives all sensors one standard deviation, but their weights differ; leave "
                "it out, and make each weight 1/sigma**2"
            )
        return error * positive_number(noise, "noise") * math.sqrt(weights[0])

    def destroy(self) -> None:
        """It holds no PETSc object."""
