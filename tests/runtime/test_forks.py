"""Forked workers get an answer or an error, and never hang."""

import os

import pytest
from helpers import FIXTURES, python

FORKING = """
import multiprocessing, sys
import jaxrtp

model = jaxrtp.load(sys.argv[1])


def predict(_):
    try:
        return model.predict([[0.4, 0.0, 1.0]]).shape
    except RuntimeError as error:
        return error


for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(predict, [0]).get(200))
    predict(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_loading_is_safe_before_a_fork_and_a_running_jax_is_named():
    before, after = python("-c", FORKING, FIXTURES / "regressor-v1.rtp").stdout.splitlines()
    assert before == "(1,)"
    assert "JAX was already running" in after
    assert 'get_context("spawn")' in after
