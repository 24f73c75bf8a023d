"""Which terms to fit: those asked for, and those that the residuals ask for."""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from aosense.estimation.fit import Fit, Objective, information_of, inverse_of, model_of
from aosense.estimation.geometry import Geometry
from aosense.estimation.misfit import Likelihood
from aosense.estimation.refine import refit, tidy
from aosense.estimation.terms import CORE_TERMS, catalogue_of, terms_for

# These can stand in for too much else, so they are fitted only on request or to name a fault.
_NEVER_BY_ITSELF = ("defocus_shape", "second_source")
# A resolved source blurs the detail that tells these, and they would soak up other faults instead.
_HIDDEN_BY_A_SOURCE = ("sampling", "modes_to_120", "modes_to_231")
_MOST_JACOBIAN_CELLS = 4e7
_WORTH_RAD = 0.0018


def extend(fit: Fit) -> Fit:
    """Add the terms that the residuals ask for, until they ask for no more."""
    asked = fit.terms.names
    for _ in range(6):
        if fit.explained:
            break
        wanted = _wanted_terms(fit)
        if not wanted:
            break
        fit = tidy(refit(fit, names=(*fit.terms.names, *wanted)))
    if fit.source_resolved and not fit.explained and "sampling" in set(fit.terms.names) - set(asked):
        fit = tidy(refit(fit, names=set(fit.terms.names) - {"sampling"}))
    earned = [name for name in fit.terms.names if name in asked or _significant(fit, name)]
    needed = {each for name in earned for each in _with_needs(fit.model.geometry, name, ())}
    return fit if len(needed) == len(fit.terms.names) else refit(fit, names=needed)


def _chance_gain(size: int, dispersion: float) -> float:
    """The most chi-square that so many needless parameters would take away."""
    return dispersion * (size + 4 * np.sqrt(2 * size) + 10)


def _significant(fit: Fit, name: str) -> bool:
    where = fit.terms.where[name]
    value = fit.vector[where]
    return bool(
        value @ inverse_of(fit.covariance[where, where]) @ value > _chance_gain(len(value), fit.dispersion)
    )


def _offered_terms(fit: Fit) -> list[str]:
    geometry = fit.model.geometry
    return [
        name
        for name, term in catalogue_of(geometry).items()
        if name not in (*fit.terms.names, *_NEVER_BY_ITSELF)
        # Look past the next band of modes: a mirror leaves just the orders that it cannot correct.
        and len(_with_needs(geometry, name, fit.terms.names)) <= 2
        and term.slots.stop * geometry.planes * fit.model.grid.samples**2 < _MOST_JACOBIAN_CELLS
        and not (name in _HIDDEN_BY_A_SOURCE and fit.source_resolved)
    ]


def _with_needs(geometry: Geometry, name: str | None, present: Collection[str]) -> list[str]:
    """A term, and those that it needs, unless present."""
    if name is None or name in present:
        return []
    return [name, *_with_needs(geometry, catalogue_of(geometry)[name].needs, present)]


def _gains_here(fit: Fit, offered: list[str]) -> Callable[[Iterable[str]], float]:
    """Score tests: the chi-square that any set of terms would gain in the model linearised at `fit`."""
    geometry, observation = fit.model.geometry, fit.observation
    terms = terms_for(geometry, (*fit.terms.names, *offered))
    samples = geometry.samples_for(fit.model.grid.samples, terms.layout.phase.stop)
    precision, vector = terms.precision * fit.dispersion, terms.pack(fit.values)
    model = model_of(geometry, observation, terms, samples)
    _, gradient = Objective(model, terms, Likelihood(observation), precision)(vector)
    information = information_of(geometry, observation, terms, vector, fit.rendered.frames, samples)
    information += np.diag(precision)

    def gain_of(names: Iterable[str]) -> float:
        index = np.concatenate([np.arange(terms.size)[terms.where[name]] for name in names])
        return float(gradient[index] @ inverse_of(information[np.ix_(index, index)]) @ gradient[index]) / 4

    return gain_of


def _wanted_terms(fit: Fit) -> list[str]:
    """Up to three absent terms that the residuals ask for."""
    geometry, offered = fit.model.geometry, _offered_terms(fit)
    gain_of = _gains_here(fit, offered)
    wanted: list[str] = []
    while len(wanted) < 3:
        present = (*fit.terms.names, *wanted)
        so_far, merits = gain_of(present), {}
        for name in offered:
            if name in wanted or (name in _HIDDEN_BY_A_SOURCE and "source_size" in wanted):
                continue
            added = _with_needs(geometry, name, present)
            size = sum(catalogue_of(geometry)[each].size for each in added)
            gain = gain_of((*present, *added)) - so_far - _chance_gain(size, fit.dispersion)
            # Each parameter slows every later estimate, so it must remove a misfit that matters.
            if gain > max((0.15 if wanted else 0.1) * fit.excess, 4 * fit.photons * size * _WORTH_RAD**2):
                merits[name] = gain / size**0.1  # of two that explain as much, the smaller is likelier
        if not merits:
            break
        wanted += _with_needs(geometry, max(merits, key=merits.__getitem__), present)
    return wanted


def asked_terms(fit_names: Iterable[str], catalogue: Iterable[str], sloped: bool) -> list[str]:
    """The terms to fit whatever the residuals say."""
    names = {*CORE_TERMS, *fit_names, "asked_modes"}
    if "defocus_shape" in names:
        names.add("defocus_scale")
    if sloped:
        names.add("background_slope")
    return [name for name in catalogue if name in names]
