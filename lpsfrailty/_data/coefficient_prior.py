"""Independent normal priors on one hazard's regression coefficients."""

from dataclasses import dataclass

import numpy as np

from lpsfrailty._numerics import Array


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """A mean and a standard deviation for each coefficient; an infinite one is a flat prior.

    ``weak`` flags those that were asked for as "weak", and so are scaled to their columns.
    """

    mean: Array
    sd: Array
    weak: Array

    def diagonalised(self, rotation: Array, ridge: Array) -> tuple[Array, Array]:
        """Add this prior to one with the precisions ``ridge`` in the coordinates of ``rotation``.

        Return the rotation and the precisions of coordinates in which their sum is diagonal. They
        come from the singular values of the sum's square root, which stay accurate even if one
        prior is very narrow.
        """
        root = np.vstack([rotation / self.sd[:, None], np.diag(np.sqrt(ridge))])
        _, values, vectors = np.linalg.svd(root, full_matrices=False)
        return rotation @ vectors.T, values**2

    def log_density(self, coefficients: Array) -> float:
        """Return the log density, less its value at the mean."""
        return -float(np.sum(((coefficients - self.mean) / self.sd) ** 2)) / 2

    def shrinkage(self, variances: Array) -> float:
        """Return the degrees of freedom that the prior takes, given the posterior variances."""
        return float(np.sum((np.sqrt(variances) / self.sd) ** 2))

    def step_without(self, coefficients: Array, covariance: Array) -> Array:
        """Return the likelihood's own Newton step from a posterior mode with this covariance."""
        scaled = covariance / self.sd
        share_of_data = np.eye(len(self.sd)) - scaled / self.sd[:, None]
        pull = (coefficients - self.mean) / self.sd
        return np.asarray(scaled @ np.linalg.solve(share_of_data, pull))

    def as_given(self, names: list[str]) -> dict[str, tuple[float, float] | str]:
        """Return the option that gives this prior, with a key for each coefficient."""
        return {
            name: "weak" if weak else (float(mean), float(sd))
            for name, mean, sd, weak in zip(names, self.mean, self.sd, self.weak, strict=True)
            if np.isfinite(sd)
        }
