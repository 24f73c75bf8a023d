"""The only search, for every sensor: from no start to the most probable local minimum and its rivals.

It works on two levels. A *guess* is a descent on a coarse model, which is cheap. A *fit* is a guess refined
on the exact model, with the blocks that the evidence asks for. Each guess that is the deepest yet is refined.
The guesses end when a fit is beyond doubt, or when enough separate starts agree. Moves then try what lies
near the best fit. The evidence ranks all the fits, and those that draw with the best are its rivals.

It knows nothing of optics: a `Problem` supplies the starts, the models and the moves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.model.values import distance_rad
from aosense.estimation.progress import OutOfTime, announce, no_deadline, time_is_up

F = TypeVar("F")


@dataclass(frozen=True, eq=False)
class Guess:
    """cost: on the coarse model. fresh: its start owed nothing to another guess, so it can vouch for one.
    faults: the blocks that it held at a start of their own.
    """

    values: Values
    cost: float
    fresh: bool = True
    faults: frozenset[str] = frozenset()


class Found(NamedTuple, Generic[F]):
    """rival: the farthest other fit that has about as much evidence, and is `rival_rad` away.
    confirmed: `best` is beyond doubt, or separate starts agreed on it. finished: within the time limit.
    """

    best: F
    rival: F | None
    rival_rad: float
    confirmed: bool
    finished: bool


class Problem(ABC, Generic[F]):
    """Frames, the blocks that may explain them, and a data term: all that a search needs to know.

    most_guesses: the budget of work, which unlike that of time gives the same answer on any machine.
    """

    most_guesses: int

    @abstractmethod
    def guesses(self, so_far: "Search[F]") -> Iterator[Guess]:
        """Descents from one start after another, with those that promise most for their cost first."""

    @abstractmethod
    def refined(self, guess: Guess, patient: bool) -> F | None:
        """Unless `patient`, it may give up on a minimum that only a poor bench could explain."""

    @abstractmethod
    def rough(self, guess: Guess | None) -> F:
        """A fit with no descent, for when the time is up."""

    def moves(self, so_far: "Search[F]") -> Iterator[F]:
        """Fits in minima near the best one, which the coarse model cannot tell from it."""
        return iter(())

    @abstractmethod
    def values_of(self, fit: F) -> Values: ...

    @abstractmethod
    def costs(self, fits: list[F]) -> list[tuple[float, float]]:
        """For each, minus twice the log of its evidence, with one noise for all; and the margin within
        which it draws with the best."""

    @abstractmethod
    def slack(self, deepest: Guess) -> float:
        """How much more a guess may cost than this one, and still refine to the better fit."""

    @abstractmethod
    def is_certain(self, fit: F) -> bool:
        """Whether it fits so closely that no false minimum could."""

    def is_hopeless(self, fit: F) -> bool:
        """Whether it shows that these frames cannot give a wavefront, from any start."""
        return False

    @abstractmethod
    def is_confirmed(self, fit: F | None, agreeing: int, stood: int) -> bool:
        """For a minimum that so many fresh starts have reached, and that has `stood` through so many."""


class Search(Generic[F]):
    """The guesses and the fits so far, which a problem may look at to choose its next start or move."""

    def __init__(self, problem: Problem[F]) -> None:
        self._problem = problem
        self.guesses: list[Guess] = []
        self._fits: list[tuple[F, Guess]] = []  # the likeliest first, each with the guess that led to it
        self._draws: list[F] = []
        self._stood = 0
        self.confirmed = False

    @property
    def deepest(self) -> Guess:
        return min(self.guesses, key=lambda guess: guess.cost)

    @property
    def best(self) -> F | None:
        return self._fits[0][0] if self._fits else None

    def run(self) -> Found[F]:
        problem, finished = self._problem, True
        try:
            self._explore()
            if not self._is_settled():
                self._refine_contenders()
            self.confirmed = self._is_confirmed()
            for fit in problem.moves(self):
                self._add(fit, self._fits[0][1])
        except OutOfTime:
            finished = False
        if (best := self.best) is None:
            with no_deadline():
                best = problem.rough(self.deepest if self.guesses else None)
        apart = [(distance_rad(*map(problem.values_of, (best, fit))), fit) for fit in self._draws]
        rival_rad, rival = max(apart, key=lambda pair: pair[0], default=(0.0, best))
        if rival_rad < thresholds.RIVAL_RAD:
            return Found(best, None, 0.0, self.confirmed, finished and not time_is_up())
        return Found(best, rival, rival_rad, self.confirmed, finished and not time_is_up())

    def _explore(self) -> None:
        problem = self._problem
        for number, guess in enumerate(islice(problem.guesses(self), problem.most_guesses)):
            before = self._leader() if self.guesses else None
            new_faults = all(guess.faults != other.faults for other in self.guesses)
            self.guesses.append(guess)
            promising = guess is self.deepest or new_faults
            if promising and self._is_new(guess) and (fit := problem.refined(guess, patient=False)):
                self._add(fit, guess)
            self._stood = self._stood + guess.fresh if not before or _near(self._leader(), before) else 0
            if self._is_settled() or self._is_confirmed():
                return
            announce("Trying other starts", 0.3 + 0.4 * number / problem.most_guesses)

    def _leader(self) -> Values:
        """The best fit's, unless a guess that has not been refined may beat it."""
        if self.best is None or self._is_new(self.deepest):
            return self.deepest.values
        return self._problem.values_of(self.best)

    def _refine_contenders(self) -> None:
        """The coarse model is biased, so a minimum that is nearly as deep on it may be the deeper one."""
        most = self.deepest.cost + self._problem.slack(self.deepest)
        near = sorted((guess for guess in self.guesses if guess.cost <= most), key=lambda guess: guess.cost)
        for guess in islice(filter(self._is_new, near), thresholds.MOST_CONTENDERS):
            if fit := self._problem.refined(guess, patient=guess is self.deepest):
                self._add(fit, guess)
            if self._is_settled():
                return

    def _add(self, fit: F, guess: Guess) -> None:
        fits = [*self._fits, (fit, guess)]
        if len(fits) > 1:
            costs = self._problem.costs([each for each, _ in fits])
            order = sorted(range(len(fits)), key=lambda at: costs[at][0])
            self._draws = [
                fits[at][0] for at in order[1:] if costs[at][0] - costs[order[0]][0] < costs[at][1]
            ]
            fits = [fits[at] for at in order]
        self._fits = fits

    def _is_new(self, guess: Guess) -> bool:
        """Whether no fit has come from its minimum, with its faults."""
        return not any(
            guess.faults <= origin.faults and self._lead_to(fit, origin, guess) for fit, origin in self._fits
        )

    def _lead_to(self, fit: F, origin: Guess, guess: Guess) -> bool:
        return _near(guess.values, origin.values) or _near(guess.values, self._problem.values_of(fit))

    def _is_settled(self) -> bool:
        best = self.best
        return best is not None and (self._problem.is_certain(best) or self._problem.is_hopeless(best))

    def _is_confirmed(self) -> bool:
        problem, best, leader = self._problem, self.best, self._leader()
        if best is not None and problem.is_certain(best):
            return True
        # The coarse model may have several minima that refine to one.
        alike = [pair for pair in self._fits if _near(problem.values_of(pair[0]), leader)]
        agreeing = sum(
            guess.fresh
            and (_near(guess.values, leader) or any(self._lead_to(*pair, guess) for pair in alike))
            for guess in self.guesses
        )
        return problem.is_confirmed(None if self._is_new(self.deepest) else best, agreeing, self._stood)


def search(problem: Problem[F]) -> Found[F]:
    return Search(problem).run()


def _near(first: Values, second: Values) -> bool:
    return distance_rad(first, second) < thresholds.NEAR_RAD
