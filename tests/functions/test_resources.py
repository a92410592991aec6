"""Memory, interrupts, progress, several devices and hosts, and lowering for accelerators."""

import gc
import io
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import KEY, SAMPLERS, TWO, assert_same_trees, blobs, fit
from jax import export

import jaxrtp
from jaxrtp import Sparse, Uniform
from jaxrtp._functions import fitting, resources, runner, waiting

X, Y = blobs()
slow = pytest.mark.slow


def test_a_job_that_cannot_fit_is_refused_before_it_compiles(compiled):
    before = len(compiled)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ MB.*budget is 0.1 MB.*Layerwise"):
        fit(X, Y, memory=1e5)
    assert len(compiled) == before


@slow
@pytest.mark.parametrize("name", ["smc", "layerwise"])
@pytest.mark.parametrize(("shape", "measure"), [((256, 3), Uniform()), ((64, 5000), Sparse(4))])
def test_a_budget_below_what_xla_allocates_is_refused(name, shape, measure):
    X, y = np.zeros(shape, np.float32), np.zeros(shape[0], np.int32)
    options = {"likelihood": TWO, "measure": measure, "sampler": SAMPLERS[name], "n_trees": 1}
    program = jax.jit(lambda X, y: jaxrtp.fit(KEY, X, y, **options)).lower(X, y).compile()
    with pytest.raises(MemoryError):
        jaxrtp.fit(KEY, X, y, memory=program.memory_analysis().temp_size_in_bytes, **options)


def test_chunks_follow_the_memory_of_an_accelerator():
    gpu = SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 2e9}
    )
    assert resources.plan(800, 10**7, None, [gpu]).batch == 100
    assert resources.plan(800, 10**7, 3e8, [gpu, gpu]).batch == 29
    assert resources.plan(3, 10**7, None, [gpu]).batch == 3


@pytest.mark.filterwarnings("error")
def test_large_smc_warns_and_points_to_layerwise():
    with pytest.raises(UserWarning, match=r"quadratic.*Layerwise"):
        jaxrtp.fit(KEY, *blobs(20_000), likelihood=TWO, memory=1e11)


@pytest.mark.parametrize("name", ["layerwise", pytest.param("smc", marks=slow)])
def test_vmapped_chunks_as_on_a_gpu_give_the_same_trees(name, monkeypatch):
    expected = fit(X, Y, sampler=SAMPLERS[name], n_trees=330)
    layout = resources.Layout((jax.devices()[0],), 3, 1)
    monkeypatch.setattr(fitting, "plan", lambda *_: layout)
    assert_same_trees(fit(X, Y, sampler=SAMPLERS[name], n_trees=330), expected, X)


def test_the_loop_over_chunks_brings_only_scalars_to_the_host(monkeypatch):
    fetched, device_get = [], jax.device_get

    def recorded(tree):
        fetched.append(sum(leaf.size for leaf in jax.tree.leaves(tree)))
        return device_get(tree)

    monkeypatch.setattr(runner.jax, "device_get", recorded)
    fit(X, Y, n_trees=500)
    assert len(fetched) > 5
    assert set(fetched[:-1]) == {2}


def test_an_interrupt_stops_the_work_and_leaves_the_process_usable():
    expected = fit(X, Y)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    gc.disable()  # Python drops an interrupt that lands in a collector's callback
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(X, Y, n_trees=200_000)
    finally:
        gc.enable()
        signal.signal(signal.SIGINT, handler)
    assert_same_trees(fit(X, Y), expected, X)


@pytest.mark.parametrize(
    ("terminal", "label", "shown"), [(1, "Work", 1), (0, "Work", 0), (1, None, 0)]
)
def test_a_bar_shows_only_on_a_terminal_and_when_asked(terminal, label, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: bool(terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert waiting.in_threads(lambda i, _: time.sleep(0.15) or i, range(3), 1, label) == [0, 1, 2]
    assert bool(stream.getvalue()) == shown


@pytest.mark.parametrize(
    ("name", "likelihood", "measure"),
    [
        ("smc", TWO, jaxrtp.Uniform(np.ones(16))),
        ("layerwise", jaxrtp.Gaussian(), jaxrtp.Uniform()),
        ("prior", TWO, jaxrtp.Mixture([jaxrtp.Sparse(2), jaxrtp.Mondrian()])),
    ],
)
def test_programs_lower_for_cuda_and_tpu(name, likelihood, measure):
    options = {"likelihood": likelihood, "measure": measure, "sampler": SAMPLERS[name]}

    def program(key, X, y, masks):
        forest = jaxrtp.fit(key, X, y, **options)
        predict = jaxrtp.predict_proba if likelihood is TWO else jaxrtp.predict_std
        return predict(forest, X), jaxrtp.evaluate_splits(key, X, y, masks, **options).log_loss

    arguments = jax.random.PRNGKey(0), *blobs(30, 16), jaxrtp.random_splits(30, 2)
    text = export.export(jax.jit(program), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed|infeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def launch(folder, n_devices, *arguments):
    environment = os.environ | {"XLA_FLAGS": f"--xla_force_host_platform_device_count={n_devices}"}
    script = Path(__file__).with_name("spread_worker.py")
    return subprocess.Popen([sys.executable, script, folder, *map(str, arguments)], env=environment)


def check_workers(folder, workers):
    from spread_worker import results

    try:
        expected = results(None)
        assert [worker.wait(600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    for index in range(len(workers)):
        for name, found in np.load(folder / f"{index}.npz").items():
            np.testing.assert_allclose(found, expected[name], atol=1e-5, err_msg=name)


@slow
def test_four_devices_give_the_same_results(tmp_path):
    check_workers(tmp_path, [launch(tmp_path, 4)])


@slow
def test_two_processes_give_the_same_results(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check_workers(tmp_path, [launch(tmp_path, 2, port, index) for index in range(2)])
