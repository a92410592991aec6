"""The blend as a model.

With v the parts' weights, its mean is `Σ v_j · mean_j`. Its probabilities are the same average,
sharpened by a temperature. Its standard deviation is a weighted geometric mean of the parts', times
the factor that the held-out residuals ask for. The parts are combined in NumPy or JAX.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._calibration.spread import Spread
from jaxrtp._calibration.temperature import sharpen
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.weights import WeightScale
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import bare, validate_model
from jaxrtp._models.registry import kind_named, part_named, part_names
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced, on_host
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import AnyArray, Array, Device
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._runtime.programs import run_where_stored


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Blend(Model):
    """A weighted average of a forest, an additive model and the limit; a pytree.

    Attributes:
        part_names: The names of the parts that were asked for, or of the three default ones.
        weights: (n_parts,) in that order. They sum to 1, and a part that was left out has 0.
        parts: The fitted models by name. An eager fit drops those of weight 0, except that for
            numbers it keeps any forest, for its standard deviation.
        status: () bits of `Status`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> blend = jaxrtp.fit_blend(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> blend.part_names, blend.weights.shape
        (('forest', 'additive', 'limit'), (3,))
    """

    parts: dict[str, Model]
    weights: Float[Array, "parts"]
    std_weights: Float[Array, "parts"]
    """The exponents of the parts' standard deviations."""
    inverse_temperature: Float[Array, ""]
    residuals: ResidualQuantiles
    likelihood: Likelihood
    status: Int[Array, ""]
    part_names: tuple[str, ...] = field(metadata={"static": True})
    n_features: int = field(metadata={"static": True})
    least_means: Float[Array, "parts"] | None = None
    """Under Tweedie's loss, each part's mean is raised to this."""
    mean_factor: Float[Array, ""] | None = None
    """Under Tweedie's loss, it makes the total of the training rows' means the labels'."""
    weight_scale: WeightScale | None = None
    """From the caller's weights to those that the parts were fitted with."""
    repeats: Repeats | None = None
    spread: Spread | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "part_names", tuple(self.part_names))  # a file holds a list

    def __repr__(self) -> str:
        weights = (
            self.weights if is_traced(self) else np.round(np.asarray(fetch(self.weights), float), 2)
        )
        return (
            f"Blend(part_names={self.part_names}, weights={weights}, n_features={self.n_features})"
        )

    @property
    def holds_rows(self) -> bool:
        """Whether it remembers copies, or a part holds rows."""
        return super().holds_rows or any(part.holds_rows for part in self.parts.values())

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Combine the parts' predictions."""
        mixer = fetch(replace(bare(self), parts={}))
        is_idle = (
            mixer.weights == 0 if on_host(mixer) and not with_std else [False] * len(mixer.weights)
        )
        by_part = {
            name: self.parts[name].predictive(X, device, with_std=with_std)
            for name, idle in zip(self.part_names, is_idle, strict=True)
            if name in self.parts and not idle
        }
        if not with_std:
            by_part = {name: predictive._replace(std=None) for name, predictive in by_part.items()}
        return run_where_stored(combine, (), device, mixer, by_part)

    def quantiles(
        self, X: Shaped[Array, "rows features"], levels: AnyArray, device: Device | None
    ) -> Float[Array, "rows levels"] | None:
        """Return those of a lone part, if it has its own."""
        name, *others = self.part_names
        return None if others else self.parts[name].quantiles(X, levels, device)

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Combine independent draws from the parts."""
        self._require_posteriors("sample_predictions")

        def draws_of(name: str) -> Predictive:
            part_key = jax.random.fold_in(key, self.part_names.index(name))
            draws = self.parts[name].sample(part_key, X, n_draws, accelerator)
            draws = draws.reshape(n_draws * len(X), draws.shape[2])
            return (
                Predictive(probabilities=draws)
                if n_classes_of(self.likelihood)
                else Predictive(mean=draws[:, 0])
            )

        combined = combine(self, {name: draws_of(name) for name in self.parts}).expectation
        return combined.reshape(n_draws, len(X), combined.shape[1])

    def condition(self, data: Dataset, device: Device | None) -> Self:
        """Give each part the rows. The weights and the calibration stay."""
        self._require_posteriors("update")
        small = fetch((self.weight_scale, self.residuals))
        data, residuals = run_where_stored(_for_parts, (), device, *small, data)
        parts = {name: part.condition(data, device) for name, part in self.parts.items()}
        status = run_where_stored(_with_faults, (), device, fetch(self.status), data.status)
        return replace(self, parts=parts, residuals=residuals, status=status)

    def _require_posteriors(self, caller: str) -> None:
        for name in self.part_names:
            if not part_named(name).has_posterior:
                raise TypeError(
                    f"{caller} needs a posterior, and this blend's {name} part has no posterior. "
                    "Fit it without that part."
                )

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return the weighted mean of the parts' shares."""
        total = np.zeros(self.n_features)
        for name, weight in zip(self.part_names, fetch(self.weights).tolist(), strict=True):
            if weight > 0:
                shares = self.parts[name].importances(data)
                total += weight * shares / (shares.sum() or 1)
        return total

    def validate(self) -> None:
        """Raise a ValueError if a blend from a file is inconsistent."""
        per_part = (len(self.part_names),)
        expect([name in part_names() for name in self.part_names], "a part is unknown")
        expect(self.parts and set(self.parts) <= set(self.part_names), "it is not fitted")
        expect_floats(self, weights=per_part, std_weights=per_part, inverse_temperature=())
        expect_array(self, "status", (), np.int32)
        is_present = np.array([name in self.parts for name in self.part_names])
        expect((self.weights >= 0) & (is_present | (self.weights == 0)), "the weights are wrong")
        expect(np.isclose(self.weights.sum(), 1), "the weights are wrong")
        expect(self.inverse_temperature >= 0, "the temperature is negative")
        self.residuals.validate()
        if self.least_means is not None or self.mean_factor is not None:
            expect_floats(self, least_means=per_part, mean_factor=())
        if self.weight_scale is not None:
            self.weight_scale.validate()
        for name, part in self.parts.items():
            expect(isinstance(part, kind_named(name).model), f"{name} is not one")
            validate_model(part)
            expect(part.n_features == self.n_features, f"the features of {name} do not match")
            is_alike = n_classes_of(part.likelihood) == n_classes_of(self.likelihood)
            expect(part.likelihood is not None and is_alike, f"the classes of {name} do not match")


def bounded_means(blend: Blend, by_part: dict[str, Predictive]) -> dict[str, Predictive]:
    """Raise the parts' means to what the loss allows. In NumPy or JAX."""
    if blend.least_means is None:
        return by_part
    xp = array_namespace(blend, by_part)
    least = dict(zip(blend.part_names, blend.least_means, strict=True))
    return {name: p._replace(mean=xp.maximum(p.mean, least[name])) for name, p in by_part.items()}


def combine(blend: Blend, by_part: dict[str, Predictive]) -> Predictive:
    """Return the blend's predictions, given those of some parts. In NumPy or JAX."""
    xp, by_part = array_namespace(blend, by_part), bounded_means(blend, by_part)
    mean, log_std = 0, 0
    for index, name in enumerate(blend.part_names):
        if (part := by_part.get(name)) is not None:
            # A part that has no weight may have no prediction either.
            weight, std_weight = blend.weights[index], blend.std_weights[index]
            mean += xp.where(weight > 0, weight * part.expectation, 0)
            if part.std is not None:
                log_std += xp.where(
                    std_weight > 0, std_weight * xp.log(xp.maximum(part.std, TINY)), 0
                )
    mean = xp.asarray(mean)
    if n_classes_of(blend.likelihood):
        return Predictive.of_probabilities(sharpen(mean.T, blend.inverse_temperature).T)
    has_std = all(part.std is not None for part in by_part.values())
    return Predictive(
        mean=mean[:, 0] if blend.mean_factor is None else blend.mean_factor * mean[:, 0],
        std=blend.residuals.scale * xp.exp(log_std) if has_std else None,
    )


def _for_parts(
    scale: WeightScale | None, residuals: ResidualQuantiles, data: Dataset
) -> tuple[Dataset, ResidualQuantiles]:
    """Return new rows in the parts' unit of weight, and the residuals with those rows' floor."""
    floor = array_namespace(residuals, data).minimum(
        residuals.floor, label_floor(data.y, data.weight)
    )
    weight = data.weight if scale is None else scale.relative(data.weight)
    return data._replace(weight=weight), residuals._replace(floor=floor)


def _with_faults(status: Int[Array, ""], faults: Int[Array, ""]) -> Int[Array, ""]:
    return status | faults
