"""Which parts a blend fits, and fitting them side by side."""

import contextlib
import functools
from collections.abc import Callable, Mapping

import jax

from jaxrtp._calibration.stacking import is_worth_adding
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._models.interface import Fit, PartSettings, Probe, TableSize
from jaxrtp._models.registry import part_named, part_names
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Device, Scalar, required
from jaxrtp._runtime.blas import one_blas_thread
from jaxrtp._runtime.devices import as_memory_error
from jaxrtp._runtime.waiting import side_by_side

DEFAULT_PARTS = "forest", "additive", "limit"
"""With no parts named, a blend lists these, and fits those of them that repay their cost."""

_MAX_REHEARSED_ROWS = 600
"""A fitted part predicts as many rows as a test fold has, up to this. More need no new program."""


def check_parts(parts: object, settings: PartSettings) -> tuple[str, ...] | None:
    """Return a caller's parts in the order of the registry. None leaves the choice to the data."""
    if parts is None:
        return None
    names = [parts] if isinstance(parts, str) else parts
    known = part_names()
    if not isinstance(names, list | tuple) or not names or any(n not in known for n in names):
        raise ValueError(f"parts is {parts!r}, but must be None, or one or more of {known}.")
    if not any(part_named(name).can_follow(settings) for name in names):
        what = "A loss" if settings.directions is None else "monotonic_cst"
        raise ValueError(f'{what} is for the "additive" part, which is not among the parts.')
    return tuple(name for name in known if name in names)


def option_names() -> list[str]:
    """Return the settings of all the parts."""
    return [option for name in part_names() for option in part_named(name).options]


def check_options(options: Mapping[str, Scalar | None]) -> dict[str, Scalar]:
    """Return those that are set. The parts check their values."""
    if unknown := set(options) - set(option_names()):
        raise ValueError(f"No part has the option {unknown.pop()!r}. There are {option_names()}.")
    return {name: value for name, value in options.items() if value is not None}


def parts_to_fit(
    named: tuple[str, ...] | None, size: TableSize, settings: PartSettings
) -> list[str]:
    """Return the parts that can follow the loss. Of the default ones, keep those that suit."""
    able = [name for name in named or DEFAULT_PARTS if part_named(name).can_follow(settings)]
    if named:
        return able
    return [n for n in able if part_named(n).suits(size) or _options_of(n, settings)] or able


def _options_of(name: str, settings: PartSettings) -> dict[str, Scalar]:
    return {k: value for k, value in settings.options.items() if k in part_named(name).options}


def fit_parts(
    seed: Seed,
    data: Dataset,
    folds: Folds,
    named: tuple[str, ...] | None,
    settings: PartSettings,
    device: Device | None,
) -> dict[str, Fit]:
    """Fit the parts. An eager call leaves out one that lacks the memory or the time.

    It also lets a part that nobody asked for stop at a probe, if that shows it to be of no help.
    """
    names = parts_to_fit(named, TableSize(len(data.X), data.X.shape[1], data.n_classes), settings)
    is_alone, probes = len(names) == 1, dict[str, Probe]()

    def begin(name: str) -> Fit | None:
        options = _options_of(name, settings)
        may_probe = not (named or options or is_alone or device is None)
        own = settings._replace(options=options, is_alone=is_alone, may_probe=may_probe)
        result = part_named(name).fit(seed, data, folds, own)
        if isinstance(result, Probe):
            probes[name] = result
            return None
        return result

    if device is None or is_alone:
        with as_memory_error():
            return {name: required(begin(name)) for name in names}

    def if_affordable(work: Callable[[str], Fit | None], name: str) -> Fit | None:
        with contextlib.suppress(MemoryError), as_memory_error(), jax.default_device(device):
            if (fit := work(name)) is not None and on_host(data):
                # This compiles its predictions beside the other parts' fits. It also spares a later
                # fit, such as another fold's, in which this part may first get any weight.
                rows = data.X[: min(len(data.X) // 4 + 1, _MAX_REHEARSED_ROWS)]
                fit.model.predictive(rows, device, with_std=False)
            return fit
        return None

    # While one part compiles or works in NumPy, another has the cores.
    with one_blas_thread():
        fits = side_by_side(functools.partial(if_affordable, begin), names, settings.deadline)

    def finish(name: str) -> Fit | None:
        return fits.get(name) or if_affordable(lambda name: probes[name].finish(), name)

    if probed := dict(probes):
        others, labels = jax.device_get(
            ([fit.held_out for fit in fits.values()], data.only_labels())
        )
        helpful = [
            name
            for name, probe in probed.items()
            if not others or is_worth_adding(probe.held_out, others, labels)
        ]
        fits = side_by_side(finish, [n for n in names if n in {*fits, *helpful}], settings.deadline)
    if not fits:
        raise MemoryError("No part of the blend fits in memory: use fewer rows, or raise `memory`.")
    return fits
