"""Phase retrieval on any linear operator: find x from |A x|. Knows no optics. See docs/solvers.md."""

from aosense.solvers.airls import Bound, cramer_rao_bound
from aosense.solvers.dispatch import METHODS, solve
from aosense.solvers.minimum_phase import cork, with_impulse
from aosense.solvers.solution import Solution

__all__ = ["METHODS", "Bound", "Solution", "cork", "cramer_rao_bound", "solve", "with_impulse"]
