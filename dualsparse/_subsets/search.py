"""The search for the best sets of a size, and for the fewest sites that keep the limits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualsparse._subsets.ranking import ProgramSource, Ranking
from dualsparse._subsets.rules import Rules
from dualsparse._subsets.swaps import improve, restart, search_nearby, thin
from dualsparse._subsets.tree import Tree

_LOCAL_SHARE = 0.15  # of the work, for each kind of local search


class Search:
    """`poll` is called often. It may raise, and `tree` then has the best that was found.

    A tree is for one count. With no count given, `tree` is that of the fewest sites so far.
    """

    def __init__(
        self, source: ProgramSource, rules: Rules, places: int, poll: Callable[[], None]
    ) -> None:
        self._ranking = lambda count: Ranking(source, replace(rules, count=count), places, poll)
        self._forced = rules.forced
        self._trees: dict[int, Tree] = {}
        self.tree, self._sites = self._of(rules.count), rules.forced.size
        self.has_begun = False

    @property
    def nodes(self) -> int:
        return sum(tree.ranking.solves for tree in self._trees.values())

    @property
    def too_few(self) -> int:
        """The most sites that are proved unable to keep the limits, or −1."""
        failed = (n for n, tree in self._trees.items() if tree.is_proved and not tree.ranking.best)
        return max(failed, default=-1)

    def find_best(self) -> None:
        tree, ranking = self.tree, self.tree.ranking
        self._begin(tree)
        random, improved = np.random.default_rng(0), None
        spent = {restart: 0, search_nearby: 0}
        while not tree.is_finished:
            before, local = ranking.work, min(spent, key=spent.__getitem__)
            if ranking.best and ranking.best[0] is not improved:
                improve(ranking, improved := ranking.best[0])
            elif ranking.best and spent[local] < _LOCAL_SHARE * before:
                local(ranking, random)
                # One that finds only known sets must not go on for ever.
                spent[local] += max(ranking.work - before, before // ranking.solves)
            else:
                tree.plunge()

    def find_fewest(self) -> None:
        """Quick tries narrow the count by bisection, and whole searches then lower it."""
        self.tree = self._of(self._sites)
        if not self._has_set(self._sites, is_thorough=True):
            return
        low = self.too_few + 1
        while low < (high := self.tree.ranking.rules.count):
            if not self._has_set(middle := (low + high) // 2, is_thorough=False):
                low = middle + 1
        while (count := self.tree.ranking.rules.count - 1) > self.too_few:
            if not self._has_set(count, is_thorough=True):
                return

    def _has_set(self, count: int, is_thorough: bool) -> bool:
        """If so, `tree` becomes that of its size."""
        self._begin(tree := self._of(count))
        while is_thorough and not (tree.ranking.best or tree.is_finished):
            tree.plunge()
        if not tree.ranking.best:
            return False
        smallest = min(tree.ranking.best, key=lambda found: found.support.sum())
        self.tree = self._of(int(smallest.support.sum()))
        self.tree.ranking.enter(smallest)
        self._begin(self.tree)
        return True

    def _of(self, count: int) -> Tree:
        if count not in self._trees:
            self._trees[count] = Tree(self._ranking(count), self._forced, ~self._forced)
        return self._trees[count]

    def _begin(self, tree: Tree) -> None:
        if tree.ranking.solves or tree.is_finished:
            return
        tree.plunge()
        self.has_begun |= bool(tree.ranking.best)
        if not tree.is_finished:
            thin(tree.ranking)
        self.has_begun = True
