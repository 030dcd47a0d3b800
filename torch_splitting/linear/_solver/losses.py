"""The losses as functions of the margins: squared, and logistic for two classes and for more.

Margins have one row for each sample and one column for each output. The *residual* is the derivative of
a sample's loss with respect to its margins: the prediction minus the target or the one-hot label. It is also
the dual variable, and stays feasible when it is multiplied by anything in [0, 1].
"""

import numpy as np
from numpy import ndarray

TINY = 1e-150  # stands in for a probability that underflowed; its square is still a normal number
LOG_TINY = float(np.log(TINY))


def _entropy(p: ndarray) -> ndarray:
    return -p * np.log(np.maximum(p, TINY))


def _entropy_of_rest(p: ndarray) -> ndarray:
    """Return −(1 − p)·log(1 − p), accurately for small p."""
    return (p - 1) * np.log1p(-np.minimum(p, 1 - 2**-53))


def _cautious_odds(lag: ndarray, caution: float) -> ndarray:
    """Return exp(lag), for lags of 0 or less, but at least caution/(1 + lag²).

    True curvature vanishes so fast that a Newton step cannot see a confident sample before it runs into it.
    This tail, like a barrier, lets each margin move in proportion to its distance from the boundary.
    """
    return np.maximum(np.exp(np.maximum(lag, LOG_TINY)), caution / (1 + lag**2))


class Squared:
    """Σ weights[i]·(margin[i] − label[i])²/2.

    Attributes:
        offset: What was taken from the targets to centre them.
        noise: The rounding error of a residual, which is a difference of larger numbers.
        least: The least objective that a gap is measured against, since an exact fit has none.
    """

    outputs = 1

    def __init__(self, targets: ndarray, weights: ndarray, centred: bool) -> None:
        self.offset = float(targets[0] + weights @ (targets - targets[0])) * centred
        self.labels, self.weights = targets - self.offset, weights
        spread = float(weights @ self.labels**2)
        self.noise, self.least = 2e-15 * spread**0.5, 1e-8 * spread

    def best_constant(self) -> ndarray:
        """Return the margins of the best model that ignores the features."""
        return np.atleast_1d(self.weights @ self.labels)

    def evaluate(self, margins: ndarray) -> tuple[float, ndarray]:
        """Return the loss and the residual."""
        residual = margins - self.labels[:, None]
        return float(self.weights @ residual[:, 0] ** 2) / 2, residual

    def entropy(self, residual: ndarray) -> float:
        """Return the loss's part of the dual objective."""
        return -float(self.weights @ (residual[:, 0] * (residual[:, 0] / 2 + self.labels)))

    def balance(self, residual: ndarray) -> ndarray:
        """Shift the residuals so that the weighted sum is zero, as an intercept demands."""
        return residual - self.weights @ residual

    def curvature(self, margins: ndarray, caution: float) -> tuple[ndarray, None]:
        """Return the second derivative of each sample's weighted loss."""
        return self.weights[:, None], None

    def curvature_along(self, residual: ndarray, shift: ndarray) -> float:
        """Return the second derivative of the loss along a shift of the margins."""
        return float(self.weights @ shift[:, 0] ** 2)


class Binary:
    """Σ weights[i]·log(1 + exp(∓margin[i])), with one output: the log-odds of label 1."""

    outputs = 1
    smoothness = 0.25
    offset = noise = least = 0.0

    def __init__(self, labels: ndarray, weights: ndarray) -> None:
        self.labels, self.weights = labels, weights
        self._signs = 1.0 - 2.0 * labels[:, None]

    def best_constant(self) -> ndarray:
        """Return the margins of the best model that ignores the features."""
        return np.diff(np.log(np.bincount(self.labels, self.weights)))

    def evaluate(self, margins: ndarray) -> tuple[float, ndarray]:
        """Return the loss and the residual."""
        wrongness = self._signs * margins
        odds = np.exp(np.maximum(-np.abs(wrongness), LOG_TINY))
        losses = np.log1p(odds) + np.maximum(wrongness, 0)
        missed = np.maximum(odds, wrongness > 0) / (1 + odds)
        return float(self.weights @ losses[:, 0]), self._signs * missed

    def entropy(self, residual: ndarray) -> float:
        """Return the loss's part of the dual objective."""
        missed = np.abs(residual[:, 0])
        return float(self.weights @ (_entropy(missed) + _entropy_of_rest(missed)))

    def balance(self, residual: ndarray) -> ndarray:
        """Shrink the residuals of one class so that the weighted sum is zero, as an intercept demands."""
        missed = np.bincount(self.labels, self.weights * np.abs(residual[:, 0])) + TINY**2
        return residual * (missed.min() / missed)[self.labels, None]

    def curvature(self, margins: ndarray, caution: float) -> tuple[ndarray, None]:
        """Return the second derivative of each sample's weighted loss. See `Multinomial.curvature`."""
        odds = _cautious_odds(-np.abs(margins), caution)
        return self.weights[:, None] * odds / (1 + odds) ** 2, None

    def curvature_along(self, residual: ndarray, shift: ndarray) -> float:
        """Return the second derivative of the loss along a shift of the margins."""
        missed = np.abs(residual[:, 0])
        return float(self.weights @ (missed * (1 - missed) * shift[:, 0] ** 2))


class Multinomial:
    """Σ weights[i]·cross_entropy(margins[i], labels[i]), with one output for each class."""

    smoothness = 0.5
    offset = noise = least = 0.0

    def __init__(self, labels: ndarray, weights: ndarray) -> None:
        self.labels, self.weights = labels, weights
        self.outputs = int(labels.max()) + 1
        self._own = (np.arange(len(labels)), labels)
        self._ones = np.ones(self.outputs)  # a product sums short rows much faster than sum(axis=1)

    def best_constant(self) -> ndarray:
        """Return the margins of the best model that ignores the features."""
        return np.log(np.bincount(self.labels, self.weights))

    def evaluate(self, margins: ndarray) -> tuple[float, ndarray]:
        """Return the loss and the residual."""
        shifted = margins - margins.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(shifted, LOG_TINY))
        own = odds[self._own]
        odds[self._own] = 0
        others = odds @ self._ones  # summed apart, since 1 − p loses every digit of a confident sample
        odds[self._own] = -others
        losses = np.log1p(others + (own - 1)) - shifted[self._own]
        return float(self.weights @ losses), odds / (own + others)[:, None]

    def entropy(self, residual: ndarray) -> float:
        """Return the loss's part of the dual objective."""
        terms = _entropy(residual)
        terms[self._own] = _entropy_of_rest(-residual[self._own])
        return float(self.weights @ terms @ self._ones)

    def balance(self, residual: ndarray) -> ndarray:
        """Shrink each class's residuals so that the weighted sum is zero, as intercepts demand.

        The probability that flows from each true class to each other class defines a Markov chain, and
        the factors that balance the flows are its stationary distribution. The elimination of Grassmann,
        Taksar and Heyman finds it without subtracting, so every factor is positive.
        """
        flows = np.full((self.outputs, self.outputs), TINY**2)
        for k in range(self.outputs):
            flows[:, k] += np.bincount(self.labels, self.weights * residual[:, k])
        for k in range(self.outputs - 1, 0, -1):
            flows[:k, k] /= flows[k, :k].sum()
            flows[:k, :k] += np.outer(flows[:k, k], flows[k, :k])
        factors = np.ones(self.outputs)
        for k in range(1, self.outputs):
            factors[k] = factors[:k] @ flows[:k, k]
        return residual * (factors / factors.max())[self.labels, None]

    def curvature(self, margins: ndarray, caution: float) -> tuple[ndarray, ndarray]:
        """Return the diagonal of each sample's weighted Hessian, and a vector c for each sample.

        Off the diagonal, the Hessian is −c·cᵀ. It is exact if `caution` is 0: see `_cautious_odds`.
        """
        best = (self._own[0], margins.argmax(axis=1))
        odds = _cautious_odds(margins - margins[best][:, None], caution)
        odds[best] = 0
        others = odds @ self._ones
        odds[best] = 1
        total = 1 + others[:, None]
        rest = total - odds
        rest[best] = others
        weights = self.weights[:, None]
        return weights * odds * rest / total**2, np.sqrt(weights) * odds / total

    def curvature_along(self, residual: ndarray, shift: ndarray) -> float:
        """Return the second derivative of the loss along a shift of the margins, which is its variance."""
        leads = shift - shift[self._own][:, None]  # so that the true class drops out of the sums
        weighted = residual * leads
        return float(self.weights @ ((weighted * leads) @ self._ones - (weighted @ self._ones) ** 2))


Loss = Squared | Binary | Multinomial
