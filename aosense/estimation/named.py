"""A method chosen by name: its own wavefront, untouched, with `auto` as the referee of its status."""

from dataclasses import replace

import numpy as np

from aosense.errors import unknown_name
from aosense.estimation.descent import descend
from aosense.estimation.fit import Fit, Objective, model_of
from aosense.estimation.geometry import Geometry
from aosense.estimation.judge import MOST_ERROR_RAD, Verdict
from aosense.estimation.misfit import Likelihood
from aosense.estimation.prepare import Observation
from aosense.estimation.report import axis_tilt_rad
from aosense.estimation.search import plain_fit
from aosense.estimation.terms import Values, distance_rad, terms_for


def run_method(geometry: Geometry, observation: Observation) -> Values | None:
    """The named method's answer; None for `auto`, which is its own referee."""
    setup = geometry.setup
    if setup.method not in ("auto", "ml"):
        from aosense.estimation.fields import retrieve  # loads the solvers, which `auto` has no use for

        return retrieve(geometry, observation)
    for name in setup.options:
        raise unknown_name(f"option of {setup.method}", name, ())
    return plain_fit(geometry, observation).values if setup.method == "ml" else None


def as_fit(values: Values, seen: Observation, referee: Fit) -> Fit:
    """The pupil that the method found in `seen`, with the flux and background that suit it best."""
    geometry, observation = referee.model.geometry, referee.observation
    wavefront = values["wavefront"].copy()  # the referee may have narrowed the window
    wavefront[:2] += axis_tilt_rad(geometry, seen, values) - axis_tilt_rad(geometry, observation, values)
    values = values | {"wavefront": wavefront}
    light = {name: value for name, value in referee.values.items() if name.startswith(("flux", "background"))}
    terms = terms_for(geometry, (*values, *light))
    model = model_of(geometry, observation, terms, referee.model.grid.samples)
    variance = np.diag(referee.covariance)
    covariance = np.diag(terms.pack({name: variance[referee.terms.where[name]] for name in light}))
    objective = Objective(model, terms, Likelihood(observation), terms.precision)
    vector = descend(objective, terms.pack(values | light), covariance / 2, 10, 10.0, 1e-3).vector
    objective(vector)
    return replace(
        referee, model=model, terms=terms, vector=vector, covariance=covariance, rendered=objective.rendered
    )


def refereed(
    values: Values, referee: Fit, verdict: Verdict, sigma_rad: np.ndarray
) -> tuple[Verdict, np.ndarray]:
    """The referee's verdict and error bars, worsened by how far the method is from the referee."""
    geometry = referee.model.geometry
    distance = distance_rad(values, referee.values)
    if (
        verdict.status == "ok"
        and not np.hypot(distance, np.linalg.norm(sigma_rad[2:36])) < 1.7 * MOST_ERROR_RAD
    ):
        sentence = (
            f"Method {geometry.setup.method} stopped {distance * geometry.nm_per_rad:.0f} nm from a "
            "wavefront that fits the frames better: use method auto."
        )
        verdict = Verdict("poor_fit", [sentence, *verdict.warnings])
    return verdict, np.hypot(sigma_rad, distance / np.sqrt(34))
