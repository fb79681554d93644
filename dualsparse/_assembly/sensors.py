"""Observation at points."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dualsparse._assembly.points import in_space
from dualsparse._assembly.probes import probes
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.tables import by_name, in_order, masked_numbers
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, require

type Readings = np.ma.MaskedArray

_HOW_TO_MASK = "np.ma.masked_invalid(readings)"
_HOW_TO_MASK_BY_NAME = "{name: np.ma.masked_invalid(table[name]) for name in names}"


class _DefaultWeight(float):
    """Unlike a user's own 1.0, it says nothing about the noise."""


class Sensors:
    """Point sensors, for `Problem(observe_on=...)`. The problem's `target` holds their readings.

    The tracking term becomes ½ Σ weightᵢ (y(pointᵢ) − targetᵢ)². Give every rank all the sensors.
    Masked readings are left out, and their weights are never read. If the sensors have names, a
    dict or a table of readings, weights or sigmas is matched by name.

    Args:
        points: coordinates, one row a sensor, or a dict of them by name. A point just outside the
            mesh is moved onto it.
        weights: non-negative; one number, one a sensor or, in time, one a reading. Default: 1.
        sigma: the standard deviations of the readings, in place of `weights` = 1/σ².
    """

    def __init__(self, points: Any, weights: Any = None, *, sigma: Any = None) -> None:
        self.points, self.sigma = points, sigma
        self.weights = _DefaultWeight(1) if weights is None and sigma is None else weights


class LocatedSensors:
    """Sensors on a mesh. Each component of a vector is a reading of its own, in flat arrays."""

    def __init__(self, via: Quantity, sensors: Sensors, steps: int | None = None) -> None:
        """With a number of time `steps`, each reading may have its own weight."""
        nodes, self._shape, self._width = via.space.nodes, via.shape, math.prod(via.shape)
        self._nodes, self._is_sigma = nodes, sensors.sigma is not None
        self._noise_name = f"the sensors' {'sigma' if self._is_sigma else 'weights'}"
        self.has_noise, mesh = not isinstance(sensors.weights, _DefaultWeight), nodes.V.mesh
        with all_or_none(nodes.comm):
            if self._is_sigma and sensors.weights is not None:
                raise InputError("give the sensors weights or sigma, not both: a weight is 1/σ²")
            self.names, points = _named_points(sensors.points, mesh.geometry.dim)
            self.points = in_space(points, mesh)
            given = sensors.sigma if self._is_sigma else sensors.weights
            self._noise = self._shaped(given, self._noise_name, steps)
        same = self.names == nodes.comm.bcast(self.names)
        require(nodes.comm, same, "the sensors must be in the same order on every rank")
        self._require_same_everywhere(self._noise, self._noise_name)
        self._require_same_everywhere(self.points, "the sensors' points")
        if not (self._is_sigma or self._noise.filled(1).any()):
            raise InputError("the sensors' weights must be non-negative, and not all zero")
        self.probes = probes(
            via, self.points, lambda i: f"observe_on: {self._describe(self._width * i)}"
        )

    @property
    def labels(self) -> list[str | int]:
        """Of each reading: its sensor's name or number, and any component, as in "A[2]"."""
        own: list[str | int] = list(self.names or range(len(self.points)))
        return [f"{x}[{c}]" for x in own for c in range(self._width)] if self._shape else own

    def by_sensor[T: np.ndarray](self, readings: T) -> T:
        """As a user gets them: one row a sensor, if each reads a vector."""
        return readings.reshape(len(self.points), *self._shape)  # type: ignore[return-value]

    def table(self, given: Any, name: str) -> np.ma.MaskedArray:
        """With the sensors in order on the last axis but any of a vector. Does not communicate."""
        if self.names and (ordered := in_order(given, self.names, name)) is not None:
            is_vector = self._shape and ordered.ndim > len(self._shape)
            return np.moveaxis(ordered, -1, -1 - len(self._shape)) if is_vector else ordered
        if isinstance(given, Mapping):
            raise InputError(
                f"{name} is given by name, but the sensors have no names; pass their points as a "
                "dict, Sensors({name: point, ...})"
            )
        return masked_numbers(given, name)

    def readings(self, target: Any) -> Readings:
        """One a sensor, checked."""
        with all_or_none(self._nodes.comm):
            readings = self._shaped(target, "target")
            for sensor in np.flatnonzero(~np.isfinite(readings.filled(0)))[:1]:
                raise InputError(
                    f"target contains NaN or infinity, first at {self._describe(sensor)}. To leave "
                    f"such readings out, mask them: {self._how_to_mask}"
                )
        self._require_same_everywhere(readings, "target")
        return readings

    def weights(self, readings: Readings, step: int) -> Array:
        """Zero where a reading is masked. Does not communicate."""
        noise = self._noise[step] if self._noise.ndim > 1 else self._noise
        is_read = ~np.ma.getmaskarray(readings)
        values = np.where(is_read, noise.filled(np.nan), np.inf if self._is_sigma else 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            weights = 1 / values**2 if self._is_sigma else values
        is_too_low = values <= 0 if self._is_sigma else values < 0
        faults = {
            "must not be masked where the reading is not": is_read & np.ma.getmaskarray(noise),
            "must be positive" if self._is_sigma else "must be non-negative": is_too_low,
            "contains NaN or infinity": ~np.isfinite(weights),
        }
        for fault, is_wrong in faults.items():
            for sensor in np.flatnonzero(is_wrong)[:1]:
                raise InputError(
                    f"{self._noise_name} {fault}, first at {self._describe(sensor)}. To leave a "
                    f"reading out, mask the reading itself, as with {self._how_to_mask}"
                )
        return weights

    def misfits(self, fitted: Array, readings: Readings, step: int = 0) -> np.ma.MaskedArray:
        """(fitted − reading)/σ. Does not communicate."""
        values = (fitted - readings.filled(0)) * np.sqrt(self.weights(readings, step))
        return np.ma.array(values, mask=np.ma.getmaskarray(readings).copy())

    def _describe(self, sensor: int | np.integer) -> str:
        """That of this reading."""
        sensor //= self._width
        return f"sensor {self.names[sensor]!r}" if self.names else f"sensor {sensor}"

    @property
    def _how_to_mask(self) -> str:
        return _HOW_TO_MASK_BY_NAME if self.names else _HOW_TO_MASK

    def _shaped(self, given: Any, name: str, steps: int | None = None) -> np.ma.MaskedArray:
        """One value a sensor or, if there are `steps`, perhaps a row of them for each."""
        values, count = self.table(given, name), self._width * len(self.points)
        if self._shape and values.ndim:
            values = self._flat(values, name)
        shapes = [(), (count,), (1, count)] + ([(steps, count), (steps, 1)] if steps else [])
        if values.shape not in shapes:
            rows = f", or a row of them for each of the {steps} steps" if steps else ""
            raise InputError(
                f"{name} must hold one value for each of the {count} sensors{rows}, but has the "
                f"shape {values.shape}"
            )
        shaped = np.ma.zeros((steps, count) if values.ndim == 2 and steps else (count,))
        shaped[...] = values if steps else values.ravel()
        return shaped

    def _flat(self, values: np.ma.MaskedArray, name: str) -> np.ma.MaskedArray:
        shape = len(self.points), *self._shape
        if values.shape == shape[:1] and name == self._noise_name:
            return values.repeat(self._width)
        if values.shape[-len(shape) :] != shape:
            raise InputError(
                f"each sensor reads a vector, so {name} must have the shape {shape}, one row a "
                f"sensor, but has the shape {values.shape}"
            )
        return values.reshape(*values.shape[: -len(shape)], -1)

    def _require_same_everywhere(self, values: np.ndarray, name: str) -> None:
        comm, known = self._nodes.comm, np.ma.filled(values, np.nan)
        same = np.array_equal(known, comm.bcast(known), equal_nan=True)
        require(comm, same, f"{name} must be the same on every rank; seed any random numbers")


def _named_points(given: Any, dimension: int) -> tuple[tuple[str, ...], Array]:
    """The rows of a table have names if its index holds text."""
    rows = by_name(given.T) if hasattr(given, "index") and hasattr(given, "T") else given
    names: tuple[str, ...] = ()
    if isinstance(rows, Mapping):
        names, given = tuple(map(str, rows)), list(rows.values())
    if len(set(names)) < len(names):
        raise InputError("the sensors' names must differ, also as text")
    points = masked_numbers(given, "the sensors' points")
    if points.size == 0:
        raise InputError("observe_on is empty: there are no sensors")
    if points.ndim != 2 or points.shape[1] not in (dimension, 3):
        raise InputError(
            f"the sensors' points must have one row of {dimension} coordinates a sensor, but "
            f"have the shape {points.shape}"
        )
    if np.ma.is_masked(points):
        raise InputError(
            "the sensors' points must not be masked; to leave a sensor out, mask its reading"
        )
    for sensor in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        place = repr(names[sensor]) if names else sensor
        raise InputError(f"the sensors' points contain NaN or infinity, first at sensor {place}")
    return names, points.filled()
