"""What can be wrong with an estimate, as a status and a sentence."""

from typing import NamedTuple

from aosense.estimation import thresholds

# Of several causes of one doubt, the first is blamed: each can bring about those after it.
STATUSES = (
    "saturated", "capturing", "single_plane", "no_diversity", "nonlinear", "wrong_sampling", "second_source",
    "wrong_pupil", "truncated", "low_light", "no_detail", "out_of_time", "poor_fit", "ambiguous",
)  # fmt: skip


class Finding(NamedTuple):
    """fatal: spoils even a good fit. Otherwise it is a warning, and any status names a doubt's cause."""

    status: str | None
    fatal: bool
    sentence: str


def note(sentence: str) -> Finding:
    return Finding(None, False, sentence)


def graded(status: str, size: float, limits: tuple[float, float], sentence: str) -> Finding | None:
    """Nothing below the first limit, a warning up to the second, and beyond it a spoilt result."""
    if size < limits[0]:
        return None
    return Finding(status, True, sentence) if size > limits[1] else note(sentence)


def saturation(share: float, left_out: str) -> Finding:
    """`share` of the signal was lost, as the clause `left_out` says."""
    notable, fatal = thresholds.SATURATED
    return Finding(
        "saturated" if share > notable else None, share > fatal, f"{left_out}: shorten the exposure."
    )


UNSEEN_RIM = Finding(
    "truncated", True, "The frames do not pin down the part of the pupil whose light they miss."
)
