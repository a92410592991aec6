"""One process of the tests on several devices: FOLDER [PORT PROCESS]."""

import functools
import sys

import jax
import numpy as np

import jaxrtp

BLEND = functools.partial(jaxrtp.fit_blend, parts=("forest", "limit"))


def results(devices):
    X, y = jaxrtp.datasets.mondrian_cube(60)
    key, options = jax.random.key(0), {"likelihood": jaxrtp.Categorical(2), "devices": devices}
    known = np.arange(60) > 0
    forest = jaxrtp.fit(key, X, np.where(known, y, np.nan), labelled=known, n_trees=130, **options)
    masks = jaxrtp.random_splits(60, 3)
    splits = jaxrtp.evaluate_splits(key, X, y, masks, sampler=jaxrtp.Layerwise(), **options)
    blends = jaxrtp.evaluate_splits(key, X, y, masks, model=BLEND, **options)
    return {
        "blends": np.asarray(blends.probabilities),
        "leaves": np.asarray(jaxrtp.apply(forest, X)),
        "splits": np.asarray(splits.probabilities),
    }


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    assert jax.device_count() == 4
    np.savez(f"{sys.argv[1]}/{jax.process_index()}.npz", **results(jax.devices()))
