"""How far copies whose numbers agree may narrow a prediction."""

import numpy as np
import pytest

import jaxrtp
from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import fit_repeats
from jaxrtp._data.copies import find_copies
from jaxrtp._data.dataset import prepare


@pytest.mark.parametrize(("n_pairs", "least", "most"), [(10, 0.5, 1), (1000, 0, 0.2)])
def test_it_takes_many_copies_that_agree_to_make_it_sure(n_pairs, least, most):
    rows = np.random.default_rng(0).normal(size=(2000, 5))
    rows[n_pairs : 2 * n_pairs] = rows[:n_pairs]
    data = prepare(rows[:, :4], 2 * rows[:, 4], likelihood=jaxrtp.Gaussian())
    held_out = Predictive(mean=np.zeros(2000, "f4"), std=np.full(2000, 2, "f4"))
    repeats = fit_repeats(held_out, data, find_copies(data.X, data.y, data.mask))
    assert least < repeats.recall(data.X, held_out).std[0] / 2 < most
