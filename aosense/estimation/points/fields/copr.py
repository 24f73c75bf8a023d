"""Method `copr`: the nuclear-norm ADMM on Gaussian radial basis functions."""

from dataclasses import replace
from functools import partial

from aosense.checks import integer_within, number_within
from aosense.errors import InputError
from aosense.estimation.points.fields.plan import Plan, checked_basis, chosen
from aosense.solvers import copr as solver


def copr(
    *,
    form: str = "recentred",
    basis: str = "radial",
    basis_size: int | None = None,
    inner_iterations: int = 10,
    l1_weight: float = 0.0,
) -> Plan:
    """The "published" form is one solve from a flat wavefront, on the plain intensities.

    The "recentred" form weights them, and multiplies the basis by the phase found so far in each round.
    """
    published = chosen(form, "form", ("recentred", "published")) == "published"
    unknowns = checked_basis(basis, basis_size)
    inner_iterations = integer_within(inner_iterations, "inner_iterations", 1, 10_000)
    l1_weight = number_within(l1_weight, "l1_weight", 0, 1e6)
    admm = partial(solver.copr, inner_iterations=inner_iterations, l1_weight=l1_weight, balance=0)
    if not published:
        if l1_weight:
            raise InputError('l1_weight belongs to form="published": a re-centred field is not sparse')
        # COPR's cost is a sum of absolute residuals. This balance divides each by its noise, which the
        # rounds know better than the solver does.
        admm = partial(admm, form="operator")
        return Plan(admm, unknowns, iterations=6, balance=0.25, robust=True, products=inner_iterations)
    dense = unknowns.kind == "radial"
    if dense:
        # Orthonormal mixtures span the same fields, and so matter only to the l1 norm.
        unknowns = replace(unknowns, side=unknowns.side or 12, orthonormal=not l1_weight)
    admm = partial(admm, form="factorised" if dense else "operator", warm_start=False)
    return Plan(admm, unknowns, iterations=40, rounds=1, products=inner_iterations, dense=dense)
