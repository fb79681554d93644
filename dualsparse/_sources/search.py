"""The best fits with each number of sources: a beam search, with exchanges."""

from collections import defaultdict
from collections.abc import Sequence

from dualsparse._sources.domain import Place
from dualsparse._sources.least_squares import CLOSE, Fit, fitted, slide
from dualsparse._sources.scan import Scan
from dualsparse._sources.survey import Survey

# How many fits are built on, and from how many places a new source starts in each. Among
# candidates nothing slides, so a start is cheaper and covers less.
_WIDTH, _WIDTH_FOR_CANDIDATES = 3, 12
_MOST_ROUNDS = 3  # of exchanges


class Search:
    def __init__(self, survey: Survey, scan: Scan) -> None:
        self.survey, self.scan = survey, scan
        self._width = _WIDTH if survey.domain.dimension else _WIDTH_FOR_CANDIDATES
        self._found: dict[int, dict[tuple[int, ...], Fit]] = defaultdict(dict)
        self._extended: set[tuple[int, ...]] = set()
        self.offer(fitted(survey, ()))

    def fits(self, count: int) -> list[Fit]:
        """All that have been met, best first."""
        return sorted(self._found[count].values(), key=lambda fit: fit.chi2)

    def offer(self, fit: Fit) -> None:
        known, key = self._found[len(fit.places)], fit.sites
        if key not in known or fit.chi2 < known[key].chi2:
            known[key] = fit

    def best(self, count: int) -> Fit:
        """Call it for each smaller count first."""
        for fit in self.beam(count - 1, self._width):
            self.extend(fit.places)
        return self.exchanged(count)

    def pruned(self, fit: Fit) -> Fit:
        """The best with one source less, which this fit may have found the way to."""
        for source in range(len(fit.places)):
            self.offer(slide(self.survey, fit.others(source)))
        return self.fits(len(fit.places) - 1)[0]

    def exchanged(self, count: int, width: int | None = None) -> Fit:
        """Each source is taken out in turn and put back elsewhere, to leave local minima."""
        for _ in range(_MOST_ROUNDS):
            for fit in self.beam(count, width or self._width):
                for source in range(count):
                    self.extend(fit.others(source))
        self._restart(self.fits(count)[0])
        self.offer(slide(self.survey, self.fits(count)[0].places, CLOSE))
        return self.fits(count)[0]

    def _restart(self, fit: Fit) -> None:
        """Next to a sensor or a wall, χ² has minima within single cells, which no scan shows."""
        for source, place in enumerate(fit.places):
            for start in self.survey.domain.around(place):
                self.offer(slide(self.survey, (*fit.others(source), start)))

    def beam(self, count: int, width: int) -> list[Fit]:
        """The best few that are not alike."""
        distinct: dict[tuple[int, ...], Fit] = {}
        for fit in self.fits(count):
            if len(distinct) < width:
                distinct.setdefault(self.scan.nearest(fit), fit)
        return list(distinct.values())

    def extend(self, places: Sequence[Place]) -> None:
        """By one source, unless that has been tried."""
        survey, fit = self.survey, fitted(self.survey, places)
        if (key := self.scan.nearest(fit)) in self._extended:
            return
        self._extended.add(key)
        ways = (False, True) if places and survey.domain.dimension else (False,)
        sites = [x for may_move in ways for x in self.scan.best(survey, fit, self._width, may_move)]
        for site in dict.fromkeys(sites):
            self.offer(slide(survey, (*places, survey.domain.at(site))))
