"""What XLA's GPU compiler makes of three calls, for a T4. It needs the `cuda12` extra."""

import importlib.metadata
import json
from pathlib import Path

import pytest
from helpers import python

pytestmark = [pytest.mark.slow, pytest.mark.t4]

COUNTS = "launches", "GB written", "round trips", "scratch MB", "nested asks"
LIMITS = {
    "one split": (3000, 0.8, 90, 30, 2),
    "200 splits": (42_000, 70, 1050, 550, 3),
    "60,000 rows": (5300, 7, 80, 500, 1),
}
"""About a sixth above today's counts. `benchmarks/gpu_estimate.py` shows where they arise."""

ESTIMATE = """
import argparse, json, sys
import gpu_estimate

work = gpu_estimate.workloads(argparse.Namespace(data=None))[sys.argv[1]]
print(json.dumps(gpu_estimate.estimate(*work)))
"""


@pytest.mark.parametrize("name", LIMITS)
def test_no_count_has_grown(name):
    if not list(importlib.metadata.distributions(name="jax-cuda12-plugin")):
        pytest.skip("install the cuda12 extra")
    benchmarks = str(Path(__file__).parents[1] / "benchmarks")
    printed = python("-c", ESTIMATE, name, PYTHONPATH=benchmarks, JAX_PLATFORMS="cpu").stdout
    found = json.loads(printed.splitlines()[-1])
    for count, limit in zip(COUNTS, LIMITS[name], strict=True):
        assert limit / 4 < found[count] <= limit, f"{count}:\n{printed}"
    assert found["inexact products"] == found["callbacks"] == 0
