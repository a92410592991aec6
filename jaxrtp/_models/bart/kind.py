"""BART as a registered model, and as a part of a blend."""

from collections.abc import Mapping

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._models.bart.bart import Bart
from jaxrtp._models.bart.chain import DEPTH, Draw
from jaxrtp._models.bart.fitting import BartOptions, fit_bart, sample_posterior, warn_if_unmixed
from jaxrtp._models.bart.noise import LabelNoise
from jaxrtp._models.bart.running import N_DRAWS
from jaxrtp._models.bart.slots import Bounds, Slots
from jaxrtp._models.interface import Fit, ModelKind, Part, PartSettings, TableSize
from jaxrtp._numerics.arrays import inverse_permutation, take, take_each
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import PyTree
from jaxrtp._process.normals import Normals
from jaxrtp._runtime.devices import working_device

_HELD_OUT_CHAINS, _HELD_OUT_SHORTENING = 2, 3
"""So many further chains leave out the validation rows, with so many times fewer sweeps."""

_BYTES_PER_ROW, _BYTES_PER_SCORE, _BYTES_PER_LEAF = 200, 100, 24
"""In each chain. A row also takes two bytes for each tree."""


def _fit_part(seed: Seed, data: Dataset, folds: Folds, settings: PartSettings) -> Fit[Bart]:
    options = BartOptions(**settings.options).checked(data.X.shape[1])
    model = warn_if_unmixed(sample_posterior(seed, data, options))

    xp, is_held_out = array_namespace(data, folds), folds.is_validation
    rest = data._replace(
        mask=data.mask & ~is_held_out, weight=xp.where(is_held_out, 0, data.weight)
    )
    n_sweeps = -(-options.n_sweeps // _HELD_OUT_SHORTENING)
    brief = options._replace(n_chains=_HELD_OUT_CHAINS, n_sweeps=n_sweeps)
    order = xp.argsort(folds.position)
    rows = take(data.X, order[: len(order) // 3 + 1])  # they hold all the validation rows
    device = working_device(data.X, seed, data)
    held_out = sample_posterior(seed, rest, brief).predictive(rows, device, with_std=True)
    held_out = take_each(held_out, xp.minimum(inverse_permutation(order), len(rows) - 1))
    return Fit(model, held_out.only_where(is_held_out))


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    n_trees, n_chains = (
        options.get(name, getattr(BartOptions(), name)) for name in ("n_trees", "n_chains")
    )
    n_scores = size.n_classes or 1
    of_rows = size.n_rows * (_BYTES_PER_ROW + _BYTES_PER_SCORE * n_scores + 2 * n_trees)
    of_draws = (
        2 * N_DRAWS * (n_trees * 2**DEPTH * (_BYTES_PER_LEAF + 4 * n_scores) + 4 * size.n_features)
    )
    return n_chains * (of_rows + of_draws) + 12 * size.n_rows * size.n_features


KIND = ModelKind(
    model=Bart,
    records=(Draw, Slots, Normals, Bounds, LabelNoise),
    fit=fit_bart,
    memory_needed=_memory_needed,
    part=Part(
        fit=_fit_part,
        options=("n_chains", "n_sweeps"),
        takes_censoring=True,
        has_posterior=True,
        stands_alone=True,
        has_quantiles=True,
    ),
)
