"""Device arrays, a second device, and several devices and hosts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import blobs, python

X, Y = blobs()
slow = pytest.mark.slow


def with_devices(count):
    flags = f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count={count}"
    return {"XLA_FLAGS": flags.strip()}


ON_A_SECOND_DEVICE = """
import concurrent.futures, sys
import jax, numpy as np, jaxrtp

second = jax.devices()[1]
rows, labels = jaxrtp.datasets.mondrian_cube(90)
masks, key = jaxrtp.random_splits(90, 2), jax.random.key(0)
X, y = jax.device_put((rows, labels), second)
model = {"likelihood": jaxrtp.Categorical(2), "n_trees": 20}
model |= jaxrtp.table_options(90, 3) if sys.argv[1] == "default" else {}
fetched, device_get = [], jax.device_get


def recorded(tree):
    fetched.extend(a.size for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    return device_get(tree)


jax.device_get = recorded
with jax.transfer_guard("disallow"):
    forest = jaxrtp.fit(key, X, y, **model)
    found = [jaxrtp.predict_proba(forest, X), jaxrtp.apply(forest, X)]
    found.append(jaxrtp.evaluate_splits(key, X, y, masks, **model))
assert max(fetched) <= 100, fetched  # flags, a key, and the trees' sizes
assert all(a.devices() == {second} for a in jax.tree.leaves((forest, found)))

hosted = jaxrtp.fit(key, rows, labels, **model)
assert hosted.n_cuts.devices() == {jax.devices()[0]}
assert jaxrtp.predict(hosted, X).devices() == {second}
assert np.mean(np.asarray(jaxrtp.predict(forest, X)) == labels) > 0.9


def predicted(rows):
    with jax.default_device(second):
        return jaxrtp.predict(hosted, rows).devices()


with concurrent.futures.ThreadPoolExecutor() as pool:
    assert list(pool.map(predicted, [rows, np.tile(rows, (60, 1))])) == [{second}] * 2
print("done")
"""


@slow
@pytest.mark.parametrize(("model", "layout"), [("paper", "cpu"), ("default", "accelerator")])
def test_device_arrays_stay_on_their_device(model, layout):
    flags = with_devices(2) | {"JAXRTP_LAYOUT": layout}
    assert python("-c", ON_A_SECOND_DEVICE, model, **flags).stdout == "done\n"


def launch(folder, n_devices, *arguments):
    environment = os.environ | with_devices(n_devices)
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
        for name, actual in np.load(folder / f"{index}.npz").items():
            np.testing.assert_allclose(actual, expected[name], atol=1e-5, err_msg=name)


@slow
def test_four_devices_give_the_same_results(tmp_path):
    check_workers(tmp_path, [launch(tmp_path, 4)])


@slow
def test_two_processes_give_the_same_results(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    check_workers(tmp_path, [launch(tmp_path, 2, port, index) for index in range(2)])


ON_TWO_DEVICES = """
import jax, numpy as np, jaxrtp

X = np.random.default_rng(0).normal(size=(300, 10)).astype(np.float32)
y, key = (X[:, 0] + X[:, 1] ** 2 > 1).astype(np.int32), jax.random.key(0)
model = {"likelihood": jaxrtp.Categorical(2), **jaxrtp.table_options(300, 10)}
one = jaxrtp.fit(key, X, y, devices=jax.devices()[:1], **model)
with jax.set_mesh(jax.make_mesh((2,), ("data",))):
    two = jaxrtp.fit(key, X, y, **model)
    found = np.asarray(jaxrtp.apply(two, X))
    assert np.mean(np.asarray(jaxrtp.predict(two, jax.numpy.asarray(X))) == y) > 0.9
print((np.asarray(jaxrtp.apply(one, X)) != found).any(0).sum())
"""


@slow
def test_guided_trees_are_the_same_on_two_devices_and_inside_a_mesh():
    assert python("-c", ON_TWO_DEVICES, **with_devices(2)).stdout == "0\n"
