"""Conditional weighted residuals, as nlmixr2 defines them.

    CWRES = (y - f + G eta) / sqrt(diag(G Omega G') + sd^2)

The curve f, its slopes G in the random effects and the noise's sd are those at each subject's
conditional mode eta. Under exponential error, y and f are logarithms.
"""

import numpy as np

from pymc_metamix.arrays import Floats
from pymc_metamix.diagnostics.error_model import Noise
from pymc_metamix.diagnostics.new_subjects import population_factor
from pymc_metamix.diagnostics.sources.curves import Curves
from pymc_metamix.diagnostics.sources.emulated import emulate_cohort
from pymc_metamix.threads import one_blas_thread

# The search for a mode starts at the best of the conditional mean and so many conditional draws.
STARTS = 8
# It ends when no step promises this much log-density, or after so many steps.
SETTLED, MOST_STEPS = 1e-5, 30
STEP_LENGTHS = np.array([1.0, 0.3, 0.05])
# A slope is a difference over this share of a conditional standard deviation, which is long enough
# for a solver's noise not to count.
DIFFERENCE = 0.05


def conditional_residuals(curves: Curves, y: Floats) -> Floats:
    """`curves` are for the observed rows, and `y` are the data on the noise's scale."""
    effects = _Effects(curves, y)
    with one_blas_thread():
        white = effects.modes()
        curve, slopes = effects.linearised(white)
    shift = (slopes * white[effects.person]).sum(axis=1)
    variance = (slopes**2).sum(axis=1) + effects.noise.sd(curve) ** 2
    return (y - curve + shift) / np.sqrt(variance + curves.run_variance(curves.fitted.parameters()))


class _Effects:
    """Each subject's random effects, those of its occasions too, as a standard normal vector."""

    def __init__(self, curves: Curves, y: Floats) -> None:
        fitted, study = curves.fitted, curves.fitted.study
        self._curves, self._y, self._owner = curves, y, study.dataset.owner
        self.noise = Noise(fitted, curves.cohort.output)
        self.person = self._owner[curves.cohort.subject]
        self._means, count = fitted.means, len(study.random)
        # (curves, varying, effects): how each parameter of each curve follows those effects.
        size = count + (study.slot.max() + 1) * len(study.occasional)
        self._loadings = np.zeros((*self._means.shape, size))
        self._loadings[:, :count, :count] = population_factor(study, fitted.values).T
        for k, name in enumerate(study.occasional):
            own = count + study.slot * len(study.occasional) + k
            self._loadings[np.arange(len(own)), study.varying.index(name), own] = fitted.values[
                "gamma"
            ][k]
        self._drawn = fitted.parameters(slice(None))
        self._moved = np.flatnonzero(self._loadings.any(axis=(0, 2)))

    def modes(self) -> Floats:
        """(subjects, effects), by Fisher's scoring."""
        picked = np.linspace(0, len(self._drawn) - 1, STARTS).astype(int)
        starts = self._whitened(np.vstack([self._drawn.mean(axis=0)[None], self._drawn[picked]]))
        if self._curves.fitted.study.stochastic == "path":
            return starts[0]  # A run's rows are not independent, so the mean stands in.
        white = self._best(starts)
        for _ in range(MOST_STEPS):
            curve, slopes = self.linearised(white)
            sd = self.noise.sd(curve)
            up, down = (self.noise.log_density(self._y, curve + h * sd) for h in (1e-4, -1e-4))
            score = self._totals(slopes * ((up - down) / (2e-4 * sd))[:, None]) - white
            weighted = slopes / sd[:, None]
            information = self._totals(weighted[:, None] * weighted[..., None])
            step = np.linalg.solve(information + np.eye(white.shape[1]), score[..., None])[..., 0]
            before = white
            white = self._best(white + np.append(0.0, STEP_LENGTHS)[:, None, None] * step)
            if 0.5 * (score * (white - before)).sum(axis=1).max() < SETTLED:
                break
        return white

    def linearised(self, white: Floats) -> tuple[Floats, Floats]:
        """The curves (R,) at these effects, and their slopes (R, effects)."""
        [x], subject = self._parameters(white[None]), self._curves.cohort.subject
        lengths = np.maximum(DIFFERENCE * self._drawn.std(axis=0), 1e-7 * (1.0 + np.abs(x)))
        moves = np.eye(x.shape[1])[self._moved, None] * lengths
        values = self._values(np.vstack([x[None], x + moves, x - moves]))
        up, down = np.split(values[1:], 2)
        slopes = np.nan_to_num(up - down).T / (2.0 * lengths[subject][:, self._moved])
        return values[0], np.einsum("ra,rak->rk", slopes, self._loadings[:, self._moved][subject])

    def _values(self, x: Floats) -> Floats:
        """A difference must take both its values from one source. The fit has judged its emulators
        just here, where the subjects lie."""
        curves = self._curves
        found = (
            curves.draws(x)
            if curves.exact
            else emulate_cohort(curves.fitted, curves.cohort, x).values
        )
        return self.noise.to_normal(found)

    def _parameters(self, white: Floats) -> Floats:
        return self._means + np.einsum("nak,cnk->cna", self._loadings, white[:, self._owner])

    def _whitened(self, x: Floats) -> Floats:
        """The inverse of `_parameters`, by least squares."""
        gram = self._totals(np.einsum("nak,nal->nkl", self._loadings, self._loadings), self._owner)
        right = self._totals(
            np.einsum("nak,cna->nkc", self._loadings, x - self._means), self._owner
        )
        return np.moveaxis(np.linalg.pinv(gram, hermitian=True) @ right, -1, 0)

    def _best(self, trials: Floats) -> Floats:
        """For each subject, the one of the `trials` (C, subjects, effects) with the most
        density."""
        with np.errstate(all="ignore"):
            terms = self.noise.log_density(self._y, self._values(self._parameters(trials)))
        heights = self._totals(np.where(np.isfinite(terms), terms, -1e100).T).T
        best = (heights - 0.5 * (trials**2).sum(axis=-1)).argmax(axis=0)
        return trials[best, np.arange(trials.shape[1])]

    def _totals(self, terms: Floats, person: np.ndarray | None = None) -> Floats:
        """By subject, over the first axis, which holds the rows unless `person` says whose it
        is."""
        totals = np.zeros((self._owner.max() + 1, *terms.shape[1:]))
        np.add.at(totals, self.person if person is None else person, np.nan_to_num(terms))
        return totals
