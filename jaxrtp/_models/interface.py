"""The interface through which verbs, files, estimators and the blend use any model."""

import abc
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._calibration.spread import Spread
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._migrations.names import Versioned
from jaxrtp._models.losses import Loss
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, Device, PyTree
from jaxrtp._process.likelihoods.base import Likelihood


class Model(Versioned, abc.ABC):
    """A fitted model. A subclass is a frozen dataclass, registered as a pytree.

    Methods that take a `device` run there, or in the caller's trace if it is None. For rows in
    NumPy they return NumPy arrays.
    """

    if TYPE_CHECKING:  # each is a field or a property

        @property
        def likelihood(self) -> Likelihood | None:
            """What the labels are."""

        @property
        def n_features(self) -> int:
            """The number of features in a row."""

        @property
        def status(self) -> Array:
            """Bits of `Status`."""

        @property
        def residuals(self) -> ResidualQuantiles:
            """The shape of its errors, for numbers."""

    takes_censoring = False

    spread: Spread | None = None
    """What rescales its standard deviations, row by row."""
    repeats: Repeats | None = None
    """The labels of the training rows that new rows may copy. Only a blend learns them, but any
    stored model may have them."""

    @abc.abstractmethod
    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Predict checked rows as if they were new. Without `with_std`, it may skip that work."""

    @abc.abstractmethod
    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return how much each feature matters, in any unit, given some rows in NumPy or none."""

    @abc.abstractmethod
    def validate(self) -> None:
        """Raise a ValueError if a model of NumPy arrays, as from a file, is inconsistent."""

    @property
    def is_batch(self) -> bool:
        """Whether `vmap` made it, so that each array has a further axis."""
        return self.status.ndim > 0

    @property
    def dtype(self) -> np.dtype:
        """The precision that it works in."""
        return np.dtype(np.float32)

    @property
    def holds_rows(self) -> bool:
        """Whether training rows, or their labels, can be read from it."""
        return self.repeats is not None and bool(self.repeats.prior_weight > 0)

    def padded(self) -> Self:
        """Return a model of NumPy arrays that predicts alike, with its sizes padded to buckets."""
        return self

    def function_std(
        self, X: Shaped[Array, "rows features"], device: Device | None
    ) -> Float[Array, "rows"]:
        """Return the standard deviation of the function at checked rows, without the noise."""
        raise _not_gaussian(self, "predict_std with noise=False", "a Limit or a Bart")

    def quantiles(
        self, X: Shaped[Array, "rows features"], levels: AnyArray, device: Device | None
    ) -> Float[Array, "rows levels"] | None:
        """Return the quantiles of new labels at checked rows, or None if `residuals` gives them."""
        return None

    def covariance(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_noise: bool
    ) -> Float[Array, "rows rows"]:
        """Return the joint covariance of the function at checked rows, or of their labels."""
        raise _not_gaussian(self, "predict_covariance")

    def held_out_predictive(self, X: ArrayLike) -> Predictive:
        """Predict each training row without it, if the model knows which it left out."""
        raise ValueError(f"held_out is for a Forest, and this is a {type(self).__name__}.")

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Draw functions from the posterior, in JAX."""
        raise _no_posterior(self, "sample_predictions")

    def condition(self, data: Dataset, device: Device | None) -> Self:
        """Return the model, having seen more rows."""
        raise _no_posterior(self, "update")


def _not_gaussian(model: Model, caller: str, kinds: str = "a Limit") -> TypeError:
    return TypeError(f"{caller} takes {kinds}, and this is a {type(model).__name__}.")


def _no_posterior(model: Model, caller: str) -> TypeError:
    name = type(model).__name__
    return TypeError(f"{caller} takes a Forest, a Limit or a Bart: this {name} has no posterior.")


ModelT = TypeVar("ModelT", bound=Model)


class Fit(NamedTuple, Generic[ModelT]):
    """A model, and its predictions of the training rows that it held out."""

    model: ModelT
    held_out: Predictive


class Probe(NamedTuple):
    """A part that has done the cheap start of its work, so that a blend can judge the rest."""

    held_out: Predictive
    """About what its fit would predict, for some of the rows that it would hold out."""
    finish: Callable[[], Fit]


class PartSettings(NamedTuple):
    """What a blend tells its parts."""

    loss: Loss = Loss()
    memory: float | None = None
    """In bytes. None means half of the device's."""
    is_alone: bool = False
    may_probe: bool = False
    """Whether the part may return a `Probe` in place of its fit."""
    directions: Float[np.ndarray, "features"] | None = None
    """Of the monotonic constraints."""
    options: Mapping[str, PyTree] = MappingProxyType({})
    """The values of any part's `options` that the caller has set."""
    deadline: float = math.inf
    """On the monotonic clock. A part that can stop early should be done by then."""


class TableSize(NamedTuple):
    """The static sizes of a data set."""

    n_rows: int
    n_features: int
    n_classes: int | None


@dataclass(frozen=True, kw_only=True)
class Part:
    """How a model serves in a blend."""

    fit: Callable[[Seed, Dataset, Folds, PartSettings], Fit | Probe]
    """It gets weights in typical rows, and must hold out the first of the validation rows."""
    suits: Callable[[TableSize], bool] = lambda size: True
    """Whether it repays its cost on such a table. A part that a caller names is always fitted."""
    validate: Callable[..., Model] = lambda model, validation, settings: model
    """Return the fitted model as it best suits a caller's validation set."""
    options: tuple[str, ...] = ()
    """The names of the settings that a caller may tune."""
    takes_loss: bool = False
    takes_constraints: bool = False
    takes_censoring: bool = False
    has_posterior: bool = False
    stands_alone: bool = False
    """Whether a blend of this part alone is left one posterior, with no spread and no copies."""
    has_quantiles: bool = False
    """Whether a blend of this part alone keeps its own intervals, with no calibration."""
    std_share: float = 1.0
    """Its weight in the geometric mean of the parts' standard deviations."""
    anchors_std: bool = False
    """Whether it holds out every row, and stays for its standard deviation at any weight."""

    def can_follow(self, settings: PartSettings) -> bool:
        """Say whether it can keep to the loss and to the constraints."""
        keeps_constraints = self.takes_constraints or settings.directions is None
        return keeps_constraints and (self.takes_loss or settings.loss.is_for_mean)


@dataclass(frozen=True, kw_only=True)
class ModelKind:
    """What the rest of the package needs to know of a model."""

    model: type[Model]
    records: tuple[type, ...] = ()
    """The other classes that its files may name."""
    fit: Callable[..., Model]
    """Its public fit, which takes `likelihood`, `mask`, `sample_weight` and `groups`."""
    memory_needed: Callable[[TableSize, Mapping[str, PyTree]], float]
    """About the bytes that a traced fit works in, given those of its arguments that are set."""
    takes_memory: bool = False
    """Whether its fit takes `memory`, and keeps within that on its own."""
    part: Part | None = None
