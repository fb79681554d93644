"""The part that all methods made of other methods share."""

from dualsparse._discrete.system import Point
from dualsparse._methods.base import Method
from dualsparse._parallel import Array
from dualsparse._records.result import Start


class Wrapper:
    """It shows the iterate of its `inner` method, and counts the work of all that it has had."""

    def __init__(self, inner: Method) -> None:
        self.inner, self._earlier_iterations = inner, 0

    def hand_over(self, successor: Method) -> None:
        self._earlier_iterations, self.inner = self.linear_iterations, successor

    def as_start(self, alpha: float) -> Start:
        return Start(self.point, self.control, self.state, alpha, self.name)

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def patience(self) -> int:
        return self.inner.patience

    @property
    def linear_iterations(self) -> int:
        return self._earlier_iterations + self.inner.linear_iterations

    @property
    def point(self) -> Point:
        return self.inner.point

    @property
    def state(self) -> Array:
        return self.inner.state

    @property
    def control(self) -> Array:
        return self.inner.control
