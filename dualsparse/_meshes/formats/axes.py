"""The local coordinate systems of input decks."""

import numpy as np

from dualsparse._errors import InputError
from dualsparse._parallel import Array


def frame(first: Array, towards_second: Array, owner: str) -> Array:
    """Right-handed unit axes, one in each row."""
    third = np.cross(first, towards_second)
    if not third.any():
        raise InputError(f"the points of its {owner} lie on one line, so they give no axes.")
    axes = np.array([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def cartesian(points: Array, system: str) -> Array:
    """From "R" (x, y, z), "C" (radius, angle, z) or "S" (radius, angle, elevation), in degrees."""
    if system == "R":
        return points
    radius, angle, z = points.T
    if system == "S":
        radius, z = radius * np.cos(np.radians(z)), radius * np.sin(np.radians(z))
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
