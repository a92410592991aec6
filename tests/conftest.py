"""Strict JAX settings, and fixtures that several files share."""

import os
from pathlib import Path

# Two workers fill the cores. The idle threads of NumPy's BLAS would spin, and slow both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxrtp._runtime import cache, programs
from jaxrtp._runtime.programs import forget_programs

# XLA's older emitters halve the compiling of a test's own `jit`. A flag that XLA does not know
# would abort the process, so later versions go without, and test the emitters that users get.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"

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


def pytest_runtest_setup(item):
    """Compile at the least effort, unless a test is to run the code as users get it.

    On a few rows, nine tenths of a test is compiling. Child processes follow the variable.
    """
    is_quick = not item.get_closest_marker("optimised")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(is_quick))
    jax.config.update("jax_disable_most_optimizations", is_quick)


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        _COMPILED.append(details["fun_name"])
        if event.endswith("backend_compile_duration")
        else None
    )
)


@pytest.fixture
def really_compiled():
    """A list that gains the name of each program that JAX compiles."""
    return _COMPILED


@pytest.fixture
def compiled(monkeypatch):
    """The same list, which also gains those that would be compiled if they were not on disk."""
    build = programs._build

    def counted_build(function, *arguments):
        *_, entry = arguments
        if entry and entry.exists():
            _COMPILED.append(f"jit({function.__name__})")
        return build(function, *arguments)

    monkeypatch.setattr(programs, "_build", counted_build)
    return _COMPILED


@pytest.fixture
def fresh_programs():
    """For a test that changes the code that programs are made from, or measures their maps."""
    cache.disable_cache()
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


@pytest.fixture(autouse=True, scope="session")
def _shared_cache(tmp_path_factory, worker_id):
    """Let the workers and their child processes share compiled programs, for one run."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    os.environ["JAXRTP_CACHE"] = os.environ.get("JAXRTP_TEST_CACHE") or str(folder / "cache")
    os.environ.pop("JAXRTP_NO_CACHE", None)


@pytest.fixture(autouse=True)
def _default_cache_settings():
    yield
    cache._folder = cache._is_enabled = None


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRTP_CACHE", str(tmp_path / "cache"))
