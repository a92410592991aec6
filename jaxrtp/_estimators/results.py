"""The result of `compare`: scores, predictions, and tests of their differences."""

import functools
import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxrtp._estimators.metrics import METRICS, Judged, check_metrics
from jaxrtp._models.registry import MODEL_NAMES
from jaxrtp._runtime.text import printable

ON_COLUMNS = ("default", "LR-raw", *MODEL_NAMES)
"""Methods that see the standardised columns, even where the others see principal components."""

FEATURES = {
    None: "standardised columns",
    "all": "principal components, from a PCA fitted on all rows",
    "split": "principal components, from a PCA fitted inside each split",
}

_MAX_BLOCKS = 100
"""The jackknife of a pooled score leaves out one of so many blocks of splits at a time."""

_TIE = 1e-12
"""A permutation whose score is this close to the real one has reached it."""


class Splits(NamedTuple):
    """One method's predictions, split by split."""

    each: Sequence[Judged]

    @property
    def pooled(self) -> Judged:
        """Those of all the splits together."""
        return Judged.joined(self.each)

    def scores(self, metric: str, is_pooled: bool) -> list[float]:
        """Return each split's score, or else the one score of them all."""
        return [METRICS[metric].score(rows) for rows in ([self.pooled] if is_pooled else self.each)]

    def pseudo_values(self, metric: str) -> np.ndarray:
        """Return the jackknife's stand-ins for the scores of blocks of splits (Tukey 1958)."""
        n_blocks, score = min(len(self.each), _MAX_BLOCKS), METRICS[metric].score
        blocks = [Judged.joined(self.each[i::n_blocks]) for i in range(n_blocks)]
        rests = (Judged.joined(blocks[:i] + blocks[i + 1 :]) for i in range(n_blocks))
        changes = -(n_blocks - 1) * np.array([score(rest) for rest in rests])
        return score(self.pooled) + changes - changes.mean()


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Scores on shared splits. It prints as a table, in a terminal and in a notebook.

    Its scores and its tests are for the first metric, and `comparison["auc"]` is that of another.
    """

    metrics: tuple[str, ...]
    """Names in `METRICS`; a share is in [0, 1]."""
    pca: str | None
    """"all", "split" or None."""
    _judged: Mapping[str, Splits]
    _test_ratio: float
    """The test rows of a split over its training rows."""
    _index: pd.MultiIndex
    _classes: np.ndarray | None = None
    _permuted: Sequence[Mapping[str, Splits]] = ()

    def __getitem__(self, metric: str) -> "Comparison":
        (name,) = check_metrics(metric, self._classes is None, False)
        if name not in self.metrics:
            raise KeyError(f"{metric!r} was not asked for. There are: {', '.join(self.metrics)}.")
        return replace(self, metrics=(name,))

    @property
    def metric(self) -> str:
        """The metric of `scores`."""
        return self.metrics[0]

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """A column for each method, and a row for each split, or one if the metric is pooled."""
        by_method = {n: s.scores(self.metric, self._is_pooled) for n, s in self._judged.items()}
        return pd.DataFrame(by_method, ["pooled"] if self._is_pooled else None)

    @functools.cached_property
    def _is_pooled(self) -> bool:
        """Whether the labels of some split cannot give the metric, as one class gives no AUC."""
        some = next(iter(self._judged.values()))
        return self.metric != "log_loss" and bool(np.isnan(some.scores(self.metric, False)).any())

    @property
    def predictions(self) -> pd.DataFrame:
        """The held-out predictions by split and row, with a column for each method."""
        predicted = {name: splits.pooled.predicted for name, splits in self._judged.items()}
        if self._classes is not None:
            predicted = {name: self._classes[codes] for name, codes in predicted.items()}
        return pd.DataFrame(predicted, self._index)

    @property
    def probabilities(self) -> dict[str, pd.DataFrame]:
        """The same for the classes' probabilities, or else their scores, by method."""
        scores = {name: splits.pooled.scores for name, splits in self._judged.items()}
        return {
            n: pd.DataFrame(s, self._index, self._classes)
            for n, s in scores.items()
            if s is not None
        }

    @functools.cached_property
    def _units(self) -> pd.DataFrame:
        """What the t-test takes as the splits' scores."""
        if not self._is_pooled or self._index.levshape[0] < 2:
            return self.scores
        return pd.DataFrame({n: s.pseudo_values(self.metric) for n, s in self._judged.items()})

    def _difference(self, first: str, second: str) -> tuple[float, float, int]:
        """Return the mean difference, its corrected standard error, and the degrees of freedom."""
        differences = (self._units[first] - self._units[second]).to_numpy()
        n_units = len(differences)
        overlap = self._test_ratio * self._index.levshape[0] / n_units
        variance = differences.var(ddof=1) * (1 / n_units + overlap) if n_units > 1 else np.nan
        return differences.mean(), math.sqrt(variance), n_units - 1

    def p_value(self, better: str, worse: str) -> float:
        """Test that one method is better, by the corrected resampled t-test.

        The correction allows for splits that share rows (Nadeau and Bengio 2003). The value is
        two-sided, so it holds if the scores chose `better`, and it is 1 if that did worse.
        """
        mean, error, degrees = self._difference(better, worse)
        gain = METRICS[self.metric].sign * mean
        if error < _TIE:  # all the splits differ alike, and only their signs are left to count
            return 0.5**degrees if gain > _TIE else 1.0
        return float(np.minimum(2 * stats.t.sf(gain / error, degrees), 1))

    def interval(self, first: str, second: str, coverage: float = 0.95) -> tuple[float, float]:
        """Return that test's confidence interval for the first method's score less the second's."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
        mean, error, degrees = self._difference(first, second)
        margin = error * stats.t.ppf((1 + coverage) / 2, degrees)
        return float(mean - margin), float(mean + margin)

    def sign_test(self, better: str, worse: str) -> float:
        """Return the paper's p-value: a one-tailed sign test, with ties counted against.

        It says whether a method would keep winning on more splits of these very rows. It says
        nothing of new rows, and on noise it often finds a winner. For that, take `p_value`.
        """
        gains = METRICS[self.metric].sign * (self.scores[better] - self.scores[worse])
        return float(stats.binom.sf(int((gains > 0).sum()) - 1, len(self.scores), 0.5))

    @functools.cached_property
    def permutation_p(self) -> pd.Series:
        """For each method, the share of the labels' orders, their own too, that score as well."""
        if not self._permuted:
            raise ValueError("permutation_p needs compare(..., permutations=N).")
        shuffled = [replace(self, _judged=judged).scores.mean() for judged in self._permuted]
        gains = METRICS[self.metric].sign * (pd.DataFrame(shuffled) - self.scores.mean())
        p = (1 + (~(gains < -_TIE)).sum()) / (1 + len(gains))
        return p.where(self.scores.notna().all())

    @property
    def table(self) -> pd.DataFrame:
        """Each method's mean and standard deviation, and how it differs from the best."""
        best, columns = self._best, ["low", "high", "p"]
        tests = {
            n: [*self.interval(n, best), self.p_value(best, n)] for n in self.scores if n != best
        }
        table = pd.DataFrame({"mean": self.scores.mean(), "sd": self.scores.std()})
        table = table.join(pd.DataFrame(tests.values(), list(tests), columns, float))
        return table.assign(**{"permutation p": self.permutation_p}) if self._permuted else table

    @property
    def _best(self) -> str:
        return (METRICS[self.metric].sign * self.scores.mean()).fillna(-np.inf).idxmax()

    @property
    def _name(self) -> str:
        return METRICS[self.metric].title

    @property
    def _title(self) -> str:
        n, how = self._index.levshape[0], ", pooled over" if self._is_pooled else " on"
        others = [method for method in ON_COLUMNS if self.pca and method in self.scores]
        but = f" ({' and '.join(others)}: {FEATURES[None]})" * bool(others)
        features = f", with {FEATURES[self.pca]}{but}" * bool(self.pca)
        return f"{self._name}{how} {n} held-out split{'s' * (n > 1)}{features}"

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the title, the cells and the notes of the table that is shown."""
        table, number = self.table, METRICS[self.metric].number_format.format
        shown, notes = table[["mean", "sd"]].map(number), []
        if len(self.scores) == 1:
            shown = shown[["mean"]].set_axis([self.metric], axis=1)
        if table["p"].notna().any():
            gaps = table["low"].map(number) + " to " + table["high"].map(number)
            shown["less the best"] = gaps.where(table["p"].notna(), "")
            shown["p"] = table["p"].map("{:.2g}".format).where(table["p"].notna(), "")
            shown.loc[[self._best], "p"] = "best"
            notes += ["The 95% interval and the two-sided p are by the corrected resampled t-test."]
        if self._permuted:
            shown["permutation p"] = table["permutation p"].map("{:.2g}".format)
            notes += [f"The permutation p is against {len(self._permuted)} shuffles of the labels."]
        if (lacks_score := table["mean"].isna()).any():
            shown[lacks_score] = "-"
            notes += ["A dash marks a method whose predictions cannot give this metric."]
        return self._title, shown, notes

    def __repr__(self) -> str:
        tables = (self[metric]._parts() for metric in self.metrics)
        return "\n\n".join(
            "\n".join([title, shown.rename(printable).to_string(col_space=8), *notes])
            for title, shown, notes in tables
        )

    def _repr_html_(self) -> str:
        tables = (self[metric]._parts() for metric in self.metrics)
        return "".join(
            f"<p><b>{title}</b></p>{shown.to_html()}<p>{html.escape(' '.join(notes))}</p>"
            for title, shown, notes in tables
        )
