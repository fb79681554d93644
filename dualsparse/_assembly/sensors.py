"""Observation at points."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.points import in_space, locate
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none


class Sensors:
    """Point sensors, for `Problem(observe_on=...)`. The problem's `target` holds their readings.

    The tracking term becomes ½ Σ weightᵢ (y(pointᵢ) − targetᵢ)². Give every rank all the sensors.
    If `target` is a masked array, its masked readings are left out.

    Args:
        points: coordinates, one row a sensor. One just outside the mesh is moved onto it.
        weights: non-negative; one number or one a sensor.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike = 1.0) -> None:
        self.points = points
        self.weights = weights


class LocatedSensors:
    """Sensors on a mesh."""

    def __init__(self, nodes: Nodes, sensors: Sensors) -> None:
        self._nodes = nodes
        mesh = nodes.V.mesh
        with all_or_none(nodes.comm):
            self.points = in_space(_checked_points(sensors.points, mesh.geometry.dim), mesh)
        self._weights = self._per_sensor(sensors.weights, "the sensors' weights")
        self._require_same_everywhere(self.points, "the sensors' points")
        if (self._weights < 0).any() or not self._weights.any():
            raise InputError("the sensors' weights must be non-negative, and not all zero")
        basis, _ = locate(nodes, self.points, lambda index: f"observe_on: sensor {index}")
        self.probes = nodes.functionals(basis)

    def read(self, function: fem.Function) -> Array:
        """The values of a function in V at the sensors, on every rank."""
        return self.probes @ function.x.array[: self._nodes.owned]

    def weighted_readings(self, target: Any) -> tuple[Array, Array]:
        """The readings and their weights. Both are zero where a reading is masked."""
        masked = np.zeros(len(self.points))
        if np.ma.isMaskedArray(target):
            target, masked = target.filled(0), np.ma.getmaskarray(target).astype(float)
        readings = self._per_sensor(target, "target")
        weights = self._weights * (1 - self._per_sensor(masked, "the mask of target"))
        return readings, weights

    def _per_sensor(self, given: Any, name: str) -> Array:
        count = len(self.points)
        with all_or_none(self._nodes.comm):
            values = _finite_array(given, name)
            if values.shape not in ((), (count,)):
                raise InputError(
                    f"{name} must hold one value for each of the {count} sensors, but has the "
                    f"shape {values.shape}"
                )
        values = np.full(count, values)
        self._require_same_everywhere(values, name)
        return values

    def _require_same_everywhere(self, values: Array, name: str) -> None:
        first = self._nodes.comm.bcast(values)
        with all_or_none(self._nodes.comm):
            if not np.array_equal(values, first):
                raise InputError(f"{name} must be the same on every rank; seed any random numbers")


def _finite_array(given: Any, name: str) -> Array:
    if np.ma.is_masked(given):
        raise InputError(f"{name} must not be masked; to leave a sensor out, mask its reading")
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be an array of real numbers")
    if not np.isfinite(values).all():
        sensor = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]
        raise InputError(f"{name} contains NaN or infinity, first at sensor {sensor}")
    return values.astype(np.float64)


def _checked_points(given: Any, dimension: int) -> Array:
    points = _finite_array(given, "the sensors' points")
    if points.size == 0:
        raise InputError("observe_on is empty: there are no sensors")
    if points.ndim != 2 or points.shape[1] not in (dimension, 3):
        raise InputError(
            f"the sensors' points must have one row of {dimension} coordinates a sensor, but "
            f"have the shape {points.shape}"
        )
    return points
