"""The limit as a registered model, and as a part of a blend."""

from collections.abc import Mapping

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._models.interface import Fit, ModelKind, Part, PartSettings, Probe, TableSize
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS, Cells
from jaxrtp._models.limit.fitting import fit_limit
from jaxrtp._models.limit.kernel import Map, Terms
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.limit.settings import SETTINGS, check_settings
from jaxrtp._models.limit.stages import learn_limit
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import PyTree

_BYTES_PER_PAIR, _MIN_PAIRED_ROWS = 24, 512
"""It holds a few kernel matrices, among its rows and between them and a batch of new ones."""


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    n_solved = min(size.n_rows, MAX_EXACT_ROWS)
    return _BYTES_PER_PAIR * n_solved * max(n_solved, _MIN_PAIRED_ROWS)


def _fit_part(
    seed: Seed, data: Dataset, folds: Folds, settings: PartSettings
) -> Fit[Limit] | Probe:
    fixed = check_settings(
        data.X.shape[1], "float32", **{**dict.fromkeys(SETTINGS), **settings.options}
    )
    learned = tuple(name for name in SETTINGS if name not in settings.options)
    return learn_limit(
        seed, data, folds, fixed, learned, keeps_rows=False, may_probe=settings.may_probe
    )


KIND = ModelKind(
    model=Limit,
    records=(Map, Terms, Cells),
    fit=fit_limit,
    memory_needed=_memory_needed,
    part=Part(fit=_fit_part, options=("noise", "variance"), has_posterior=True, stands_alone=True),
)
