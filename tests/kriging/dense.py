"""Kriging written plainly with dense solves: the twin that every fast form must equal."""

from itertools import combinations_with_replacement

import numpy as np
from sklearn.gaussian_process.kernels import RBF, Matern


def kernel(name, lengths):
    if name == "gaussian":
        return RBF(lengths, "fixed")
    return Matern(lengths, "fixed", nu={"matern52": 2.5, "matern32": 1.5}[name])


def monomials(degree, x):
    terms = [
        factors
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(x.shape[1]), order)
    ]
    return np.column_stack([x[:, list(factors)].prod(axis=1) for factors in terms])


class Dense:
    """One time's kriging, with the paper's formulas on the asinh scale."""

    def __init__(self, hyper, x, y):
        self.hyper, self.x = hyper, x
        self.turn = np.eye(x.shape[1]) if hyper.axes is None else hyper.axes
        self.k = self.kernel(x) + hyper.nugget * np.eye(len(x))
        z = np.arcsinh(hyper.warp * y) / hyper.warp if hyper.warp else y
        h = monomials(hyper.degree, x)
        solved = np.linalg.solve(self.k, h)
        self.beta = np.linalg.solve(h.T @ solved, solved.T @ z)
        self.residual = z - h @ self.beta
        self.alpha = np.linalg.solve(self.k, self.residual)
        self.variance = self.residual @ self.alpha / len(x)

    def kernel(self, *points):
        """Each input moves along an axis of its own, by its value over its length-scale."""
        return kernel(self.hyper.kernel, 1.0)(*(x / self.hyper.lengths @ self.turn for x in points))

    def latent(self, x):
        """The mean, and the process's standard deviation."""
        z = monomials(self.hyper.degree, x) @ self.beta + self.kernel(x, self.x) @ self.alpha
        return z, np.full(len(x), np.sqrt(self.variance))

    def correlation(self, x):
        cross = self.kernel(x, self.x)
        return self.kernel(x) - cross @ np.linalg.solve(self.k, cross.T)

    def predict(self, x):
        """The mean, and the covariance by the delta method."""
        (z, sd), warp = self.latent(x), self.hyper.warp
        slope = np.abs(sd) * np.cosh(warp * z)
        covariance = self.correlation(x) * np.outer(slope, slope)
        return np.sinh(warp * z) / warp if warp else z, covariance


def at_rows(columns, x, subject, column):
    """The mean and covariance of rows, from one `Dense` for each column."""
    mean, covariance = np.empty(len(subject)), np.zeros((len(subject), len(subject)))
    for j in np.unique(column):
        rows = np.flatnonzero(column == j)
        mean[rows], covariance[np.ix_(rows, rows)] = columns[j].predict(x[subject[rows]])
    return mean, covariance


def columns_of(emulator, output=None):
    name = emulator._output(output)
    by_column = {
        j: Dense(block.hyper, emulator.x[block.runs], emulator._values[name][block.runs, j])
        for block in emulator._blocks[name]
        for j in block.columns
    }
    return [by_column[j] for j in sorted(by_column)]


def differences(function, x, step=1e-5):
    """Central differences, with the axes of `x` last."""
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in moves], axis=-1)
    return slopes.reshape(slopes.shape[:-1] + x.shape)
