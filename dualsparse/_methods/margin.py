"""Only a control that is inside the limits has a bound on its error, so methods aim inside."""

from dualsparse._discrete.state import ACCURACY

_LEAST = 10 * ACCURACY  # so that the error of a state does not break a limit
_WIDEST = 0.3  # of tol
_ATTEMPTS = 3  # to end inside the limits, which may be too tight for that


class Margin:
    """How far inside each limit to aim, as a `share` of its range."""

    REMEMBERED = "share", "attempts"

    def __init__(self, tol: float, may_widen: bool, least: float = _LEAST) -> None:
        self._widest, self._least = _WIDEST * tol, least
        self.share, self.attempts = min(least, self._widest), _ATTEMPTS * may_widen

    def widens(self, missed: float, contraction: float = 1.0, elasticity: float = 1.0) -> bool:
        """Whether to go on, though within tol, after the true state has `missed` by this share.

        A step leaves `contraction` times an error. The objective rises by `elasticity` times the
        margin, as a share of itself.
        """
        # With no margin, the certificate's state may break a limit that this one keeps.
        is_lacking = self._least and not self.share
        if not ((missed or is_lacking) and self.attempts):
            return False
        wider = max(2 * (self.share + min(contraction, 1.0) * missed), self._least)
        self.share = min(wider, self._widest / max(elasticity, 1.0))
        self.attempts -= 1
        return True
