"""The location-scale law by its definition, with nothing of marreg's but the fitted numbers."""

import numpy as np
from scipy import optimize


def centred_masses(errors, weights):
    """Empirical likelihood's probabilities, under which the errors have mean 0."""
    lower, upper = -0.999 / errors.max(), -0.999 / errors.min()
    root = optimize.brentq(
        lambda t: weights @ (errors / (1 + t * errors)), lower, upper, xtol=1e-15
    )
    masses = weights / (1 + root * errors)
    return masses / masses.sum()


def imputations(res, spread, at=None, weights=None):
    """The table of y_ij and the masses of its columns; `at` is other means and spreads."""
    fitted, seen = np.asarray(res.fittedvalues), res.model.observed
    errors = (np.asarray(res.resid) / np.asarray(spread))[seen]
    means, spreads = (np.asarray(each)[:, None] for each in at or (fitted, spread))
    weights = np.ones(len(errors)) if weights is None else np.asarray(weights)[seen]
    return means + spreads * errors, centred_masses(errors, weights)


def first_reaching(values, masses, level):
    order = np.argsort(values, axis=None)
    reached = np.cumsum(np.ravel(masses)[order]) >= level * np.sum(masses) - 1e-12
    return np.ravel(values)[order][reached.argmax()]


def gini(values, masses):
    order = np.argsort(values, axis=None)
    values, masses = np.ravel(values)[order], np.ravel(masses)[order] / np.sum(masses)
    return masses * values @ (2 * np.cumsum(masses) - masses - 1) / (masses @ values)
