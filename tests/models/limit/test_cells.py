"""Past the exact size: cells overlap, and neither one more row nor masked rows cost accuracy."""

import jax
import numpy as np
import pytest
from helpers import KEY
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS, Cells, cell_size
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.checks import check_seed

slow, GAUSSIAN = pytest.mark.slow, jaxrtp.Gaussian()
X = np.float32(np.random.default_rng(0).random((7500, 20)) - 0.5)
Y = np.float32(np.sin(X @ np.random.default_rng(1).normal(size=20) / 2) + (X**2).sum(1))
FIXED = {"likelihood": GAUSSIAN, "map": np.ones(20), "scale": 5.0, "noise": 1e-3}
cells_of = jax.jit(Cells.of, static_argnums=3)


def predictions(n_rows, **options):
    limit = jaxrtp.fit_limit(KEY, X[:n_rows], Y[:n_rows], **FIXED, **options)
    return jaxrtp.predict(limit, X[-300:]), limit.log_evidence


@given(st.integers(1, 500), st.integers(1, 500))
def test_every_row_is_in_a_cell_and_every_cell_is_full(n_used, n_distinct):
    is_used = np.random.default_rng(n_used).permutation(500) < n_used
    members = np.asarray(
        cells_of(check_seed(KEY), X[np.arange(500) % n_distinct], is_used, 64).rows[0]
    )
    assert set(members.ravel()) >= set(np.flatnonzero(is_used))
    assert (np.diff(members) > 0).all()
    assert (is_used[members].sum(1) == min(64, n_used)).all()


def test_no_bucket_has_much_smaller_cells_than_the_one_before():
    buckets = sorted({row_bucket(int(n)) for n in np.geomspace(MAX_EXACT_ROWS, 1e7, 300)})
    sizes = np.array([cell_size(n, False) for n in buckets])
    assert (sizes[1:] / sizes[:-1]).min() > 0.94


@slow
def test_one_more_row_is_no_cliff():
    exact, in_cells = (np.std(predictions(n)[0] - Y[-300:]) for n in (3072, 3073))
    assert in_cells < 1.1 * exact


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_masked_rows_cost_nothing(transform):
    masked = transform(lambda mask: predictions(7000, mask=mask))(np.arange(7000) < 200)
    for actual, expected in zip(masked, predictions(200), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-3)


@slow
def test_rows_at_inputs_already_seen_count():
    arms = np.float32(np.arange(2048) % 3)[:, None]
    limit = jaxrtp.fit_limit(KEY, arms, np.zeros(2048), **FIXED | {"map": np.ones(1), "noise": 1.0})
    limit = jaxrtp.update(limit, arms, np.full(2048, 10.0))
    np.testing.assert_allclose(jaxrtp.predict(limit, arms[:3]), 5, atol=0.5)
    variance = np.diag(jaxrtp.predict_covariance(limit, arms[:3]))
    np.testing.assert_allclose(np.sqrt(variance), jaxrtp.predict_std(limit, arms[:3]), rtol=1e-3)
