"""Methods `altmin` and `airls`: the pixels' phases and the field in turn, by plain or reweighted fits."""

from functools import partial

from aosense.checks import number_within
from aosense.estimation.points.fields.plan import Plan, checked_basis
from aosense.solvers.airls import airls as solve_airls
from aosense.solvers.altmin import altmin as solve_altmin
from aosense.solvers.inputs import flag


def altmin(*, basis: str = "radial", basis_size: int | None = None, momentum: float = 0.8) -> Plan:
    solver = partial(solve_altmin, momentum=number_within(momentum, "momentum", 0, 0.999))
    return Plan(solver, checked_basis(basis, basis_size), iterations=30)


def airls(
    *, basis: str = "radial", basis_size: int | None = None, p: float = 1.0, mask_spikes: bool = True
) -> Plan:
    """Without `mask_spikes`, the solver is given the hot pixels too and has to reject them itself."""
    solver = partial(solve_airls, p=number_within(p, "p", 0.1, 1.99))
    unknowns = checked_basis(basis, basis_size)
    mask_spikes = flag(mask_spikes, "mask_spikes")
    return Plan(solver, unknowns, iterations=25, robust=True, mask_spikes=mask_spikes, products=3)
