"""Phase retrieval on any linear operator: find x from |A x|. Knows no optics. See docs/solvers.md."""

from aosense.solvers.dispatch import METHODS, solve
from aosense.solvers.solution import Solution

__all__ = ["METHODS", "Solution", "solve"]
