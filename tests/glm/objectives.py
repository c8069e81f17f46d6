"""The objectives of generalised linear models, written out from their definitions."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax, xlogy

from sklearn_lewis import GLMClassifier


def half_deviances(model, y, eta):
    """Return each row's loss, and its derivative by the linear prediction."""
    family = getattr(model, "family", "binomial" if eta.shape[1] == 1 else "")
    if not family:
        own = np.eye(eta.shape[1])[y]
        return logsumexp(eta, axis=1) - (own * eta).sum(axis=1), softmax(eta, 1) - own
    eta = eta[:, 0]
    mu = np.exp(np.clip(eta, -700, 200))
    if family == "normal":
        found = (y - eta) ** 2 / 2, eta - y
    elif family == "binomial":
        logs = y * np.logaddexp(0, -eta) + (1 - y) * np.logaddexp(0, eta)
        found = logs + xlogy(y, y) + xlogy(1 - y, 1 - y), expit(eta) - y
    elif family == "poisson":
        found = xlogy(y, y) - y * eta - y + mu, mu - y
    elif family == "gamma":
        found = y / mu - np.log(y) + eta - 1, 1 - y / mu
    elif family == "tweedie":
        a, b = 1 - model.power, 2 - model.power
        found = y**b / (a * b) - y * mu**a / a + mu**b / b, mu**b - y * mu**a
    else:
        r = 1 / model.theta
        logs = xlogy(y, y) - y * eta - (y + r) * np.log((y + r) / (mu + r))
        found = logs, r * (mu - y) / (mu + r)
    return found[0], found[1][:, None]


class Objective:
    """That of a model's parameters, at any coefficients."""

    def __init__(self, model, X, y, weights=None, offset=None):
        self.model, self.X = model, X.astype(float)
        self.y, self.weights = (
            np.asarray(y),
            np.ones(len(y)) if weights is None else weights,
        )
        self.offset = np.zeros(len(y)) if offset is None else offset
        if isinstance(model, GLMClassifier):
            self.y, strength = np.unique(y, return_inverse=True)[1], 1 / model.C
        else:
            strength = model.alpha * self.weights.sum()
        self.l1, self.l2 = strength * model.l1_ratio, strength * (1 - model.l1_ratio)

    def smooth_part(self, coef, intercept):
        eta = self.X @ coef.T + intercept + self.offset[:, None]
        is_used = self.weights > 0
        losses, slopes = half_deviances(self.model, self.y, eta * is_used[:, None])
        slopes = slopes * self.weights[:, None]
        value = self.weights @ losses + self.l2 * np.sum(coef**2) / 2
        return value, (self.X.T @ slopes).T + self.l2 * coef, slopes.sum(axis=0)

    def __call__(self, fitted):
        coef = np.atleast_2d(fitted.coef_).astype(float)
        return (
            self.smooth_part(coef, fitted.intercept_)[0] + self.l1 * np.abs(coef).sum()
        )

    def polished(self, fitted):
        """Return the least objective that L-BFGS-B finds from a fit."""
        coef, X = np.atleast_2d(fitted.coef_), self.X
        squares = np.ravel(
            X.power(2).sum(axis=0) if sparse.issparse(X) else (X**2).sum(axis=0)
        )
        scales, size = np.sqrt(squares) + (squares == 0), coef.size

        def function(x):
            up, down = (
                part.reshape(coef.shape) / scales for part in np.split(x[: 2 * size], 2)
            )
            value, by_coef, by_intercept = self.smooth_part(up - down, x[2 * size :])
            parts = [(self.l1 + sign * by_coef) / scales for sign in (1, -1)]
            parts.append(by_intercept * self.model.fit_intercept)
            return value + self.l1 * np.sum(up + down), np.concatenate(parts, axis=None)

        parts = [np.maximum(sign * coef, 0) * scales for sign in (1, -1)]
        start = np.concatenate([*parts, fitted.intercept_], axis=None)
        bounds = [(0, None)] * (2 * size) + [(None, None)] * len(coef)
        options = {"ftol": 0, "gtol": 0, "maxiter": 150}
        with np.errstate(all="ignore"):
            return minimize(
                function, start, jac=True, bounds=bounds, options=options
            ).fun
