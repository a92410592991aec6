"""What a stored model gives away."""

import os
import pickle
import stat
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxrtp
from jaxrtp._files.streams import replacing

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(300, 3)), RNG.normal(size=300)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def stored_bytes(model, path):
    jaxrtp.save(path, model)
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist())) + pickle.dumps(model)


@pytest.mark.parametrize("n_common", [3, 30])
def test_no_text_of_fewer_than_three_rows_is_stored(n_common, tmp_path):
    kind = np.arange(300) % n_common
    notes = [f"routine visit {each}" for each in kind]
    notes[:3] = "ring Zebedee on 5550123", *2 * ["Quentin owes money"]
    model = jaxrtp.RandomTessellationForestRegressor(10, random_state=0)
    model.fit(pd.DataFrame({"note": notes, "x": X[:, 0]}), kind + Y / 10)
    stored = stored_bytes(model, tmp_path / "model").lower()
    assert b"routine" in stored
    assert not any(word in stored for word in (b"zebedee", b"5550123", b"quentin"))


@pytest.mark.parametrize("n_rows", [12, 300])
def test_a_forest_stores_no_row(n_rows, tmp_path):
    model = jaxrtp.RandomTessellationForestRegressor(10).fit(X[:n_rows], Y[:n_rows])
    stored = stored_bytes(model, tmp_path / "model")
    for rows in X[:n_rows], np.asarray(model.encode(X[:n_rows])):
        for dtype in "float32", "float64":
            assert not any(row.tobytes() in stored for row in rows.astype(dtype))
    assert mode(tmp_path / "model") == 0o644


def test_a_file_with_rows_is_its_owners_alone(tmp_path):
    path = tmp_path / "model"
    path.write_text("an earlier model, which all could read")
    jaxrtp.save(path, jaxrtp.TessellationRegressor(("limit",)).fit(X[:20], Y[:20]))
    assert mode(path) == 0o600


@pytest.mark.parametrize(
    ("old", "is_private", "new"), [(None, True, 0o600), (0o640, False, 0o640), (0o400, True, 0o400)]
)
def test_a_draft_is_never_more_open_than_it_should_be(old, is_private, new, tmp_path):
    path = tmp_path / "file"
    if old:
        path.touch(old)
    with replacing(path, is_private) as stream:
        assert stat.S_IMODE(os.fstat(stream.fileno()).st_mode) == 0o600
    assert mode(path) == new
