"""What a search hands to the verdict."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from aosense.estimation.findings import Finding
from aosense.estimation.inference.fit import Fit

F = TypeVar("F", bound=Fit, covariant=True)


@dataclass(frozen=True)
class Posterior(Generic[F]):
    """The most probable local minimum, and what the search learnt of the others.

    explained: it leaves no more misfit than the right minimum of its problem may.
    confirmed: no false minimum could fit so well, or separate starts agreed on it.
    rival_rad: how far off another wavefront is that has about as much evidence.
    rim_rad: the further uncertainty from the part of the pupil whose rays miss the window.
    loose: why it is less precise than its covariance says, beyond what may be trusted.
    finished: the search ended within the time limit.
    """

    fit: F
    explained: bool = True
    confirmed: bool = True
    rival_rad: float = 0.0
    rim_rad: float = 0.0
    loose: Finding | None = None
    finished: bool = True
