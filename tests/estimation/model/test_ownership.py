import numpy as np
import pytest

from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.model.ownership import Ownership

RNG = np.random.default_rng(0)
HERE, THERE = RNG.normal(size=(2, 11, 1))


def rounded_by_place(values):
    """As an ill-conditioned emulator's are, through BLAS."""
    return values + 1e-3 * np.sin(np.arange(values.size) * (1 + values.ravel())).reshape(
        values.shape
    )


def probed(owner, term):
    owners = Ownership(["y"], [len(owner)], 11)
    owners.probe(lambda psi: term(psi[:, :, 0])[:, owner], HERE, THERE)
    return owners


def test_rounding_that_depends_on_the_place_in_a_batch_is_not_dependence():
    owner = RNG.permutation(np.arange(11).repeat(3))
    assert np.array_equal(probed(owner, rounded_by_place).owner, owner)


def test_dependence_is_found_under_such_rounding():
    with pytest.raises(ModelError, match="more than one subject"):
        probed(np.arange(11), lambda psi: rounded_by_place(psi + 0.01 * psi[:, ::-1]))


@pytest.mark.parametrize("owner", [np.arange(11).repeat(2), np.arange(22) % 11, np.arange(1, 11)])
def test_totals_sum_each_subjects_elements(owner):
    elements = RNG.normal(size=(3, len(owner)))
    expected = elements @ (owner[:, None] == np.arange(12))
    elements[1, 4], elements[2, 5], expected[1, owner[4]], expected[2, owner[5]] = (
        np.nan,
        np.inf,
        -np.inf,
        -np.inf,
    )
    np.testing.assert_allclose(probed(owner, np.sin).totals(elements), expected)
