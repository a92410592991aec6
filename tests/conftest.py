"""Strict JAX settings, and fixtures that several files share."""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxrtp._runtime.programs import forget_programs

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _COMPILED.append(details) if event.endswith("backend_compile_duration") else None
    )
)


@pytest.fixture
def compiled():
    """A list that grows with each program that JAX compiles."""
    return _COMPILED


@pytest.fixture
def fresh_programs():
    """For a test that counts programs, or changes the code that they are made from."""
    forget_programs()
    jax.clear_caches()
    yield
    forget_programs()
    jax.clear_caches()


@pytest.fixture
def data_folder():
    folder = os.environ.get("JAXRTP_DATA")
    if not folder:
        pytest.skip("set JAXRTP_DATA to the folder described in docs/benchmarks.md")
    return Path(folder)


@pytest.fixture(autouse=True)
def _private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRTP_CACHE", str(tmp_path / "cache"))
