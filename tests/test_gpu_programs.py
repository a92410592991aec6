"""What XLA's GPU compiler makes of four calls, for a T4. It needs the `cuda12` extra."""

import importlib.metadata
import json
from pathlib import Path

import pytest
from helpers import python

pytestmark = [pytest.mark.slow, pytest.mark.t4, pytest.mark.optimised]

COUNTS = "launches", "GB written", "round trips", "scratch MB", "nested asks"
LIMITS = {
    "one split": (1950, 0.52, 60, 23, 2),
    "200 splits": (18_100, 60, 450, 970, 3),
    "60,000 rows": (5600, 6.8, 86, 320, 1),
    "default, classes": (12_200, 29, 140, 980, 2),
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
    counts = json.loads(printed.splitlines()[-1])
    for count, limit in zip(COUNTS, LIMITS[name], strict=True):
        assert limit / 1.4 < counts[count] <= limit, f"{count}:\n{printed}"
    assert counts["inexact products"] == counts["callbacks"] == 0
