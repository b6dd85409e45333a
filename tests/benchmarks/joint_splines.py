"""Fit the colorectal data's joint model with no code of the package, at several stiffnesses.

python -m tests.benchmarks.joint_splines

The hazards are cubic splines with 7 equally spaced knots and a penalty on their curvature, as
frailtypack's are. The frailty is lognormal, and the recurrences are on gap time.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.interpolate import BSpline

from tests.helpers import shared_data, shared_reference

SIZE, GRID = 9, np.linspace(-10, 10, 101)


def main():
    known = shared_reference("joint", "colorectal_gap")
    rows = shared_data(known["data"])
    last, who, end = rows.groupby("id").last(), pd.factorize(rows["id"])[0], rows["stop"].max()
    x, z = rows[list(known["recurrent_coef"])].values, last[list(known["terminal_coef"])].values
    splines = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, SIZE - 2), 1, 1, 1], np.eye(SIZE), 3)
    sides = [
        (own[event].to_numpy(), columns, splines(times) / end, splines.antiderivative()(times))
        for own, event, columns, times in (
            (rows, "event", x, rows["gap"] / end),
            (last, "death", z, last["stop"] / end),
        )
    ]
    bend = splines.derivative(2)(np.linspace(0, 1, 50))

    def log_likelihood(p):
        weights, effects = p[: 2 * SIZE].reshape(2, -1) ** 2, np.split(p[2 * SIZE : -2], [5])
        total, hazards, v, power = 0, [], p[-2] ** 2, p[-1]
        for (event, columns, at, up_to), w, b in zip(sides, weights, effects, strict=True):
            total += event @ (np.log(at @ w + 1e-300) + columns @ b)
            hazards.append(up_to @ w * np.exp(columns @ b))
        terms = np.outer(np.bincount(who, sides[0][0]) + power * sides[1][0], GRID)
        terms -= np.outer(np.bincount(who, hazards[0]), np.exp(GRID))
        terms -= np.outer(hazards[1], np.exp(power * GRID))
        terms += np.log(0.2) - GRID**2 / (2 * v) - np.log(2 * np.pi * v) / 2
        return total + special.logsumexp(terms, axis=1).sum(), np.mean((weights @ bend.T) ** 2) * 2

    for penalty in (0, 1e-3):
        p = optimize.minimize(
            lambda p, penalty=penalty: np.dot(log_likelihood(p), [-1, penalty]),
            np.r_[np.full(2 * SIZE, 1.7), np.zeros(11), 1, 1],
            options={"gtol": 1e-2},
        ).x
        print(f"Penalty {penalty}: log-likelihood {log_likelihood(p)[0]:.1f}")
        print(f"  variance {p[-2] ** 2:.2f}, power {p[-1]:.2f},", p[2 * SIZE : -2].round(2))
    wanted = [*known["recurrent_coef"].values(), *known["terminal_coef"].values()]
    print(f"frailtypack:\n  variance {known['variance']:.2f}, power {known['power']:.2f},", end=" ")
    print(np.round(wanted, 2))


if __name__ == "__main__":
    main()
