"""A column of sentences as features: indicators of its telling words, and the effect of them all.

A text is the set of its words and pairs of words. The effect is a ridge regression of the label on
their TF-IDF weights. A training row gets the effect that other rows give its words, so its own
label does not reach it.
"""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sklearn  # which imports its modules when they are first used
from jaxtyping import Float, Int
from scipy import sparse

from jaxrtp._numerics.tolerances import TINY
from jaxrtp._tables.categories import FEW_VALUES, MAX_EFFECTS, STANDARD_ERRORS, Target
from jaxrtp._tables.frames import texts

_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+"
"""Chinese and Japanese have no spaces, so each of their characters counts as a word."""

_MIN_MEAN_WORDS, _MIN_DISTINCT_SHARE = 2, 0.1
"""Texts are sentences if they have so many words, and this share of the rows has a new one."""

_MIN_ROWS, _MAX_VOCABULARY = 3, 20_000
"""The vocabulary is so many of the commonest words that occur in at least so many rows."""

_MIN_INDICATED_ROWS, _MAX_INDICATED = 10, 16
"""A word needs so many rows to get an indicator, and at most so many words do."""

_PENALTIES, _N_FOLDS = (0.1, 1.0, 10.0), 5
"""The first fold chooses the ridge's penalty, in rows."""


def mean_words(distinct: list[str]) -> float:
    """Return the mean number of words in some texts."""
    sample = [text for text in distinct[:1000] if text] or [""]
    return float(np.mean([len(re.findall(_WORD, text)) for text in sample]))


def _vectorizer(**settings: object) -> "sklearn.feature_extraction.text.CountVectorizer":
    return sklearn.feature_extraction.text.CountVectorizer(
        token_pattern=_WORD, ngram_range=(1, 2), binary=True, dtype=float, **settings
    )


@dataclass(frozen=True, eq=False)
class Words:
    """How a column of sentences becomes features. An unseen word has no effect."""

    vocabulary: list[str]
    indicated: Int[np.ndarray, "indicators"]
    """Places in the vocabulary."""
    rarity: Float[np.ndarray, "words"]
    """The inverse document frequency."""
    effects: Float[np.ndarray, "words effects"]

    @staticmethod
    def of(column: pd.Series, target: Target) -> tuple["Words", np.ndarray] | None:
        """Learn it with the rows' features, unless the texts are no sentences or tell nothing."""
        codes, distinct = texts(column)
        if len(distinct) <= max(FEW_VALUES, _MIN_DISTINCT_SHARE * len(codes)):
            return None
        if mean_words(distinct) < _MIN_MEAN_WORDS:
            return None
        vectorizer = _vectorizer(min_df=_MIN_ROWS, max_features=_MAX_VOCABULARY)
        try:
            presence = vectorizer.fit_transform(np.array(distinct, object)[codes])
        except ValueError:  # no word is common enough
            return None
        commonest = np.argsort(-target.values.var(0), kind="stable")[:MAX_EFFECTS]
        target = target._replace(values=target.values[:, commonest].astype(float))
        tf_idf = sklearn.feature_extraction.text.TfidfTransformer().fit(presence)
        indicated = _telling_words(presence, target)
        effects, of_rows = _effects(tf_idf.transform(presence), target)
        if not effects.size and not len(indicated):
            return None
        words = Words(
            vocabulary=vectorizer.get_feature_names_out().tolist(),
            indicated=indicated,
            rarity=tf_idf.idf_,
            effects=effects,
        )
        return words, np.hstack([of_rows, presence[:, indicated].toarray()])

    @functools.cached_property
    def _reader(self) -> "sklearn.feature_extraction.text.CountVectorizer":
        return _vectorizer(vocabulary=self.vocabulary)

    def features(self, column: pd.Series) -> np.ndarray:
        """Return the effects and then the indicators of a column's rows."""
        codes, distinct = texts(column)
        presence = self._reader.transform(distinct)
        effects = (
            sklearn.preprocessing.normalize(presence.multiply(self.rarity[None])) @ self.effects
        )
        return np.hstack([effects, presence[:, self.indicated].toarray()])[codes]

    def names(self, column: str) -> list[str]:
        """Name those features, given the name of the column."""
        n_effects = self.effects.shape[1]
        effects = [f"words{i + 1 if n_effects > 1 else ''}({column})" for i in range(n_effects)]
        return effects + [f"has({column}, {self.vocabulary[i]!r})" for i in self.indicated]


def _telling_words(presence: sparse.csr_matrix, target: Target) -> Int[np.ndarray, "indicators"]:
    """Choose words by forward selection, for as long as one explains more than chance would."""
    weight, residuals = target.weight[:, None], target.values
    counts = presence.T @ target.weight
    variances = counts * (1 - counts / weight.sum())
    is_common = np.minimum(counts, weight.sum() - counts) >= _MIN_INDICATED_ROWS
    n_tests = max(1, is_common.sum()) * residuals.shape[1]
    threshold = STANDARD_ERRORS**2 + 2 * np.log(n_tests)
    chosen: list[int] = []
    for _ in range(_MAX_INDICATED):
        noise = variances[:, None] * np.average(residuals**2, 0, target.weight)[None]
        squared_z = np.square(presence.T @ (weight * residuals)) / np.maximum(noise, TINY)
        squared_z = np.where(is_common, squared_z.max(1), 0)
        squared_z[chosen] = 0
        if squared_z.max() <= threshold:
            break
        chosen.append(int(squared_z.argmax()))
        design = presence[:, chosen].toarray()
        fit = sklearn.linear_model.LinearRegression().fit(design, target.values, target.weight)
        residuals = target.values - fit.predict(design).reshape(residuals.shape)
    return np.array(chosen, int)


def _effects(tf_idf: sparse.csr_matrix, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects of the words and of the rows, which are empty if chance explains them."""
    values, weight, fold = target.values, target.weight, target.folds(_N_FOLDS)

    def ridge(penalty: float, rows: np.ndarray) -> np.ndarray:
        model = sklearn.linear_model.Ridge(penalty, fit_intercept=False, solver="lsqr")
        return np.atleast_2d(model.fit(tf_idf[rows], values[rows], weight[rows]).coef_).T

    def left_out(penalty: float, index: int) -> np.ndarray:
        return tf_idf[fold == index] @ ridge(penalty, fold != index)

    def first_folds_error(penalty: float) -> float:
        return (weight[fold == 0] @ np.square(left_out(penalty, 0) - values[fold == 0])).sum()

    nothing = np.zeros((tf_idf.shape[1], 0)), np.zeros((len(values), 0))
    if len(np.unique(fold)) < _N_FOLDS:
        return nothing
    penalty = min(_PENALTIES, key=first_folds_error)
    by_row = np.empty_like(values)
    for index in range(_N_FOLDS):
        by_row[fold == index] = left_out(penalty, index)
    products = weight * (by_row * values).sum(1)
    if products.sum() <= STANDARD_ERRORS * np.sqrt(np.square(products).sum()):
        return nothing
    return ridge(penalty, fold >= 0), by_row
