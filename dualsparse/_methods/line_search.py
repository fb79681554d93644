"""A line search on a convex function that is known only by its slope."""

from collections.abc import Callable

_FLAT = 0.1  # a step is long enough when the slope has fallen to this share
_MOST_TRIALS = 20


def line_search[T](trial: Callable[[float], tuple[float, T]], descent: float) -> tuple[float, T]:
    """A step in (0, 1] near the minimum, with what `trial` gave for it besides the slope.

    The slope at zero is −`descent`.
    """
    low, high, t = (0.0, -descent), (1.0, 0.0), 1.0
    for trials_left in reversed(range(_MOST_TRIALS)):
        slope, found = trial(t)
        is_flat = slope <= _FLAT * descent and (t == 1 or slope >= -3 * _FLAT * descent)
        if is_flat or descent <= 0 or not trials_left:
            break
        low, high = ((t, slope), high) if slope < 0 else (low, (t, slope))
        t = _between(low, high)
    return t, found


def _between(low: tuple[float, float], high: tuple[float, float]) -> float:
    """The secant's zero between two (t, slope) pairs, kept away from the ends."""
    share = low[1] / (low[1] - high[1])
    least = 0.2 if low[0] else min(0.2, high[0])  # a step that is far too long shrinks ever faster
    return low[0] + min(max(share, least), 0.8) * (high[0] - low[0])
