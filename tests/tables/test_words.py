"""Columns of sentences, and the warning for a column that is dropped."""

import numpy as np
import pandas as pd
import pytest

import jaxrtp
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.words import Words

FILLERS = ["door", "room", "roof", "tile", "lawn", "road", "shop", "park", "wall", "lamp", "desk"]
RNG = np.random.default_rng(0)
IS_DAMP = RNG.random(400) < 0.5
NOTES = pd.Series([" ".join([*RNG.choice(FILLERS, 7), "Damp!" * int(damp)]) for damp in IS_DAMP])
NUMBERS = 3.0 * IS_DAMP + RNG.normal(size=400)


def test_one_telling_word_gets_one_indicator():
    words, features = Words.of(NOTES, Target.of(NUMBERS, None))
    assert words.names("note") == ["words(note)", "has(note, 'damp')"]
    np.testing.assert_array_equal(features[:, 1], IS_DAMP)
    new = words.features(pd.Series(["so DAMP", None, "never seen"]))
    np.testing.assert_array_equal(np.sign(new), [[1, 1], [0, 0], [0, 0]])


def test_many_weak_words_add_up_and_no_label_leaks():
    rng = np.random.default_rng(1)
    drawn, worth = rng.integers(300, size=(1600, 8)), rng.normal(size=300)
    notes, y = pd.Series([" ".join(f"w{i}" for i in row) for row in drawn]), worth[drawn].sum(1)
    y = y + 2 * rng.normal(size=1600)
    words, features = Words.of(notes[:800], Target.of(y[:800], None))
    on_new_rows = np.corrcoef(words.features(notes[800:])[:, 0], y[800:])[0, 1]
    assert 0.5 < np.corrcoef(features[:, 0], y[:800])[0, 1] < on_new_rows + 0.05


def test_a_script_with_no_spaces_is_read_by_its_characters():
    notes = [
        "".join(RNG.choice(list("門屋頂草路店園壁灯机"), 6)) + "湿" * int(damp) for damp in IS_DAMP
    ]
    encoding, _ = Encoding.of(pd.DataFrame({"note": notes}), Target.of(1 * IS_DAMP, 2), None)
    assert "has(note, '湿')" in encoding.names(["note"])


@pytest.mark.parametrize("seed", range(5))
def test_words_that_tell_nothing_make_no_feature(seed):
    assert Words.of(NOTES, Target.of(np.random.default_rng(seed).normal(size=400), None)) is None


def test_a_file_of_sentences_is_used_and_kept_and_dropped_columns_are_named(tmp_path):
    codes = [f"TCGA-02-{i:04}-01C-01R" for i in range(400)]
    frame = pd.DataFrame({"code": codes, "note": NOTES, "land": "UK", "y": IS_DAMP * 1})
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert list(jaxrtp.read_table(tmp_path / "t.csv", "y").X) == ["note", "land"]
    X, y = frame.drop(columns="y"), frame.y
    with pytest.warns(UserWarning, match="not used.*: 'code', 'land'.$"):
        model = jaxrtp.RandomTessellationForestClassifier(random_state=0).fit(X[:60], y[:60])
    assert model.score(X[60:], y[60:]) > 0.95
    jaxrtp.save(tmp_path / "m.rtp", model)
    np.testing.assert_array_equal(jaxrtp.load(tmp_path / "m.rtp").predict(X), model.predict(X))
