"""Cutting a fitted additive model back to the round that suits a caller's validation set."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxrtp._data.dataset import Dataset
from jaxrtp._models.additive.additive import Additive, sum_trees
from jaxrtp._models.additive.objectives import Labels, Objective
from jaxrtp._models.additive.rounds import Tree
from jaxrtp._models.interface import PartSettings
from jaxrtp._numerics.backend import fetch, to_32_bits
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_on_device


def with_best_rounds(model: Additive, validation: Dataset, settings: PartSettings) -> Additive:
    """Keep the rounds that give the least loss. It does not run under a trace."""
    if not (n_rounds := int(model.n_rounds)):
        return model
    objective = Objective.of(settings.loss, validation.n_classes)
    static = (objective, int(model.n_trees) // n_rounds)
    device = working_device(validation.X)
    losses = fetch(run_on_device(_loss_by_round, static, device, model, validation.padded()))
    best = 1 + np.nan_to_num(losses[:n_rounds], nan=np.inf).argmin()
    return replace(model, n_rounds=to_32_bits(best), n_trees=to_32_bits(best * static[1]))


def _loss_by_round(
    objective: Objective, trees_per_round: int, model: Additive, data: Dataset
) -> Float[Array, "rounds"]:
    """Return the weighted loss after each round."""
    Z = model.warp(data.X[:, model.columns])
    mean_label = weighted_moments(data.y, data.weight)[0]
    labels = Labels.plain(data.y)._replace(step_unit=jnp.maximum(mean_label, TINY))

    def add_round(scores: Array, trees: Tree) -> tuple[Array, Array]:
        scores += sum_trees(trees, jnp.int32(trees_per_round), Z)
        losses = data.relative_weight * objective.values(scores, labels)
        return scores, jnp.where(data.weight > 0, losses, 0).sum()

    by_round = jax.tree.map(lambda a: a.reshape(-1, trees_per_round, *a.shape[1:]), model.trees)
    return lax.scan(add_round, jnp.tile(model.base[None], (len(Z), 1)), by_round)[1]
