"""What is expected of each block of parameters before the frames are seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.copies import changed
from aosense.estimation.model.unknowns import Unknowns


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians.

    widths: by block, where they are not the usual ones.
    carried: by block, the means and variances that earlier stacks have left. The width then says how
        far the bench has changed since.
    """

    widths: Mapping[str, float] = field(default_factory=dict)
    carried: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def width(self, name: str) -> float:
        return self.widths.get(name, BLOCKS[name].width)

    def with_widths(self, widths: Mapping[str, float]) -> "Prior":
        return changed(self, widths={**self.widths, **widths})

    def moments(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """Each unknown's mean and variance."""
        mean, variance = np.zeros(unknowns.size), np.square(unknowns.shape)
        for name, where in unknowns.where.items():
            variance[where] *= self.width(name) ** 2
            if name in self.carried:
                known_mean, known_variance = (each[: where.stop - where.start] for each in self.carried[name])
                known = slice(where.start, where.start + len(known_mean))
                mean[known] = known_mean
                variance[known] += known_variance
                # A map that has grown finer has new ripples, which are as uncertain as the finest so far.
                variance[known.stop : where.stop] += known_variance[-1]
        return mean, variance
