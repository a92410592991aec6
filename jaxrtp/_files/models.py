"""Saving and loading models: a zip of `model.json` and `.npy` arrays, as in docs/formats.md."""

import dataclasses
import functools
import itertools
import json
import math
import os
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any, TypeAlias, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._calibration.spread import Spread
from jaxrtp._data.warp import Warp
from jaxrtp._data.weights import WeightScale
from jaxrtp._files.consistency import check_consistent
from jaxrtp._files.streams import (
    FREE_BYTES,
    ZIP_DAMAGE,
    PathLike,
    check_archive_size,
    naming,
    replacing,
)
from jaxrtp._migrations.names import VERSION, by_name, current_name, upgraded
from jaxrtp._models.interface import Model
from jaxrtp._models.registry import MODEL_NAMES, kind_named
from jaxrtp._version import __version__

FORMAT = "jaxrtp"

Json: TypeAlias = PyTree
"""What `json` reads and writes: dictionaries and lists of text, numbers and None."""

_READ_BYTES = 2**20
"""An array is unpacked so many bytes at a time, so that it is never held twice."""

_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_NPY_HEADER = re.compile(
    rb"\{'descr': '(?P<dtype>[<>|][biufcmMOSU]\d{0,9}(\[\w+\])?)', "
    rb"'fortran_order': (?P<fortran>True|False), "
    rb"'shape': \((?P<shape>((0|[1-9]\d{0,9}), )*((0|[1-9]\d{0,9}),?)?)\), \} *\n"
)
_ESTIMATORS = (
    *("RandomTessellationForestClassifier", "RandomTessellationForestRegressor"),
    *("TessellationClassifier", "TessellationRegressor"),
)
_CHOICES = (
    "Categorical",
    "Gaussian",
    "SMC",
    "Prior",
    "Layerwise",
    "TableLayerwise",
    "Uniform",
    "Mondrian",
    "Sparse",
    "Mixture",
)
_OF_TABLES = "Encoding", "Category", "Words", "Scaling", "Components", "Columns", "RateErrors"
_SHARED_RECORDS = Spread, Warp, ResidualQuantiles, Repeats, WeightScale

_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}

_FITTED = (
    *("forest_", "measure_", "sampler_", "holdout_", "seed_", "checksum_", "_shares"),
    *("encoding_", "scaling_", "n_features_in_", "feature_names_in_", "roles_", "columns_"),
    *("classes_", "label_scaling_", "residuals_", "blend_", "_background"),
    *(
        "oob_score_",
        "oob_decision_function_",
        "oob_prediction_",
        "n_oob_rows_",
        "validation_score_",
        "n_censored_",
    ),
    *("regressors_", "target_names_", "class_weight_", "_mean_prediction", "_rate_errors"),
)


_REMEDIES = {
    "oob_score": "Call set_params(oob_score=True) first, which keeps oob_score_",
    "loss": "Call set_params(loss=None) first, which keeps the fitted model",
    **dict.fromkeys(("measure", "sampler"), "Use pickle, or save the estimator's forest_ alone"),
}


def save(path: PathLike, model: object) -> None:
    """Write a model or a fitted estimator to one file, atomically and with no pickle.

    A limit holds its training rows, and so does a blend that has one. A blend that remembers copies
    holds hashes of rows with their labels. Such a file is readable by its owner alone. To share a
    model, take a forest, or the result of `fit_additive`, which hold neither.

    Args:
        path: The file, which is replaced only once all is written.
        model: A `Forest`, `Limit`, `Additive` or `Blend`, or one of the four estimators.

    Raises:
        TypeError: If it holds code of your own, such as a loss or a measure.
        ValueError: If it is not fitted, is a batch of models, or had bad input under a trace.

    Example:
        >>> import jax, jaxrtp
        >>> jaxrtp.save("prior.rtp", jaxrtp.sample_prior(jax.random.key(0), [[0.0], [1.0]]))
    """
    if not isinstance(model, Model) and type(model).__name__ not in _ESTIMATORS:
        kinds = "a Forest, a Limit, an Additive, a Blend or a jaxrtp estimator"
        raise TypeError(f"save(path, model) takes {kinds}, not a {type(model).__name__}.")
    if not isinstance(model, Model) and not hasattr(model, "encoding_"):
        raise ValueError("This estimator is not fitted: call fit before save.")
    check_consistent(cast(Model, model))
    arrays: list[np.ndarray] = []
    text = json.dumps(
        {"format": FORMAT, "version": VERSION, "model": _encode(model, arrays)}, allow_nan=False
    )
    # What `load` would refuse must not take the place of a good file.
    _read_model(json.loads(text), lambda name: arrays[int(name.removesuffix(".npy"))])
    try:
        with replacing(path, is_private=_holds_rows(model)) as stream:
            _write(stream, text, arrays)
    except ValueError as error:  # `zipfile` raises one if it is closed in the middle of an entry
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        raise cause or error from None


def _holds_rows(model: PyTree) -> bool:
    if isinstance(model, Model):
        return model.holds_rows
    return any(each._model.holds_rows for each in getattr(model, "regressors_", [model]))


def _write(stream: IO[bytes], text: str, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(stream, "w", compresslevel=1) as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), text)
        # Padding packs so well that `load` would take a large forest for a zip bomb.
        packed_bytes = itertools.accumulate(array.nbytes for array in arrays)
        for index, (array, total) in enumerate(zip(arrays, packed_bytes, strict=True)):
            archive.compression = zipfile.ZIP_DEFLATED if total < FREE_BYTES else zipfile.ZIP_STORED
            with archive.open(f"{index}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, (1, 0), allow_pickle=False)


def load(path: PathLike) -> Any:  # noqa: ANN401
    """Read what `save` wrote, in this release or an earlier one. No code in the file is run.

    The arrays are NumPy's, so JAX does not start, and the process can still fork.

    Args:
        path: The file.

    Returns:
        The model or the estimator.

    Raises:
        ValueError: If the file is not a model, is damaged, or is from a later release.

    Example:
        >>> import jax, jaxrtp
        >>> jaxrtp.save("prior.rtp", jaxrtp.sample_prior(jax.random.key(0), [[0.0], [1.0]]))
        >>> jaxrtp.load("prior.rtp").n_trees
        100
    """
    with naming(path), open(path, "rb") as stream:
        if stream.read(4) != b"PK\x03\x04":
            raise ValueError("this is not a jaxrtp model file.")
        try:
            with zipfile.ZipFile(stream) as archive:
                check_archive_size(archive, size := os.fstat(stream.fileno()).st_size)
                read = functools.partial(_read_array, archive, set())
                model = _read_model(_read_document(archive, size), read)
        except (*ZIP_DAMAGE, UnicodeError):
            raise ValueError("this model file is cut off or damaged.") from None
    return model


def _read_document(archive: zipfile.ZipFile, size: int) -> dict[str, Json]:
    """Return `model.json`, which must be of a version that this release reads."""
    # Parsed, a text takes up to forty times its length. `save` does not pack it at all.
    if any(
        e.filename == "model.json" and e.file_size > 2**18 + 20 * size for e in archive.infolist()
    ):
        raise ValueError("this model file is inconsistent: model.json is too long for its size.")
    try:
        document = json.loads(archive.read("model.json"))
    except (KeyError, ValueError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("this is not a jaxrtp model file.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"this model has format version {version}, which is newer than the {VERSION} that "
            f"jaxrtp {__version__} reads. Upgrade jaxrtp."
        )
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"this model file is inconsistent: there is no version {version!r}.")
    return document


def _read_model(document: dict[str, Json], read: Callable[[str], np.ndarray]) -> object:
    try:
        model = _decode(document["model"], read, document["version"])
        check_consistent(model)
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"this model file is inconsistent: {cause}.") from None
    return model


def _class(name: str) -> type | None:
    """Return a class by its name in any release, or None unless it is one that files may name."""
    if name in (*_ESTIMATORS, *_CHOICES, *_OF_TABLES):  # only these may need scikit-learn
        return cast(type, by_name(name))
    kinds = map(kind_named, MODEL_NAMES)
    classes = [*_SHARED_RECORDS, *(c for kind in kinds for c in (kind.model, *kind.records))]
    return next((c for c in classes if c.__name__ == current_name(name)), None)


def _encode(value: PyTree, arrays: list[np.ndarray], role: str = "model") -> Json:
    """Return a value as JSON, and append its arrays to a list. `role` names it in an error."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Model | ResidualQuantiles):
        value = jax.tree.map(np.asarray, value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return [_encode(part, arrays, role) for part in value]
    if isinstance(value, dict):
        return {"pairs": _encode(list(value.items()), arrays, role)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": _encode(value.get_state(legacy=False), arrays)}
    if hasattr(value, "__array__"):
        if np.asarray(value).dtype == object:
            return {"objects": _encode(np.asarray(value).tolist(), arrays)}
        arrays.append(np.asarray(value))
        return {"array": f"{len(arrays) - 1}.npy"}
    return _encode_record(value, arrays, role)


def _encode_record(record: PyTree, arrays: list[np.ndarray], role: str) -> Json:
    """Return an estimator, a dataclass or a named tuple as its type's name and its fields."""
    kind, name = type(record), type(record).__name__
    if kind is not _class(name):
        what = f"the function {record.__name__}" if hasattr(record, "__name__") else f"a {name}"
        remedy = _REMEDIES.get(role.rstrip("_"), "Use pickle")
        raise TypeError(
            f"Its {role} holds {what}, which cannot be saved, since a model file holds no code. "
            f"{remedy}."
        )

    def encode_each(fields: dict[str, PyTree]) -> Json:
        return {
            key: _encode(part, arrays, key if role == "model" else role)
            for key, part in fields.items()
        }

    if name not in _ESTIMATORS:
        names = getattr(record, "_fields", None) or [f.name for f in dataclasses.fields(record)]
        state = record.__getstate__() if isinstance(record, Model) else {}  # it may leave rows out
        fields = {name: state.get(name, getattr(record, name)) for name in names}
        return {"type": name, "fields": encode_each(fields)}
    state = record.__getstate__()
    fitted = {key: state[key] for key in _FITTED if key in state}
    # A likelihood of the user's comes first, since no remedy for another setting would help.
    settings = sorted(record.get_params(deep=False).items(), key=lambda p: p[0] != "likelihood")
    return {"type": name, "fields": encode_each(dict(settings)), "fitted": encode_each(fitted)}


def _decode(value: Json, read: Callable[[str], np.ndarray], version: int) -> PyTree:
    """Undo `_encode`, for a file of some version. `read` gives an array by its name."""

    def each(named: dict[str, Json]) -> dict[str, PyTree]:
        return {name: _decode(part, read, version) for name, part in named.items()}

    if isinstance(value, list):
        return [_decode(part, read, version) for part in value]
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "pairs" in value:
        return dict(_decode(value["pairs"], read, version))
    if "objects" in value:
        return np.array(_decode(value["objects"], read, version), object)
    if "array" in value:
        return read(value["array"])
    if "random_state" in value:
        state = _decode(value["random_state"], read, version)
        kind = state["bit_generator"] if isinstance(state, dict) else "MT19937"
        generator = np.random.RandomState(_GENERATORS[kind]())
        generator.set_state(state if isinstance(state, dict) else tuple(state))
        return generator
    if (kind := _class(value["type"])) is None:
        raise ValueError(f"it names an unknown type, {value['type']!r}")
    built = kind(**upgraded(kind.__name__, each(value["fields"]), version))
    if value["type"] in _ESTIMATORS:
        state = upgraded(kind.__name__, each(value["fitted"]), version)
        vars(built).update({key: state[key] for key in state.keys() & _FITTED}, _sample=())
    return built


def _read_array(archive: zipfile.ZipFile, seen: set[str], name: str) -> np.ndarray:
    """Read an array. Its header is checked against the entry's size before any memory is taken."""
    if name in seen:
        raise ValueError(f"it names {name} twice")
    seen.add(name)
    with archive.open(name) as entry:
        # NumPy would mend a bad header with a warning, and its parser can fail in threads.
        start = entry.read(len(_NPY_MAGIC) + 2)
        header = _NPY_HEADER.fullmatch(entry.read(int.from_bytes(start[-2:], "little")))
        if not start.startswith(_NPY_MAGIC) or header is None:
            raise ValueError(f"{name} has a malformed header")
        kind = np.dtype(header["dtype"].decode())
        shape = [int(length) for length in re.findall(rb"\d+", header["shape"])]
        if not kind.itemsize or max(shape, default=0) >= 2**31:
            raise ValueError(f"{name} has a malformed header")
        if kind.hasobject:
            raise ValueError(f"{name} holds pickled objects")
        if math.prod(shape) * kind.itemsize != archive.getinfo(name).file_size - entry.tell():
            raise ValueError(f"{name} is not of the size that it declares")
        values = np.empty(math.prod(shape) * kind.itemsize, np.uint8)
        for start_byte in range(0, len(values), _READ_BYTES):
            values[start_byte : start_byte + _READ_BYTES] = np.frombuffer(
                entry.read(_READ_BYTES), np.uint8
            )
        return values.view(kind).reshape(shape, order="F" if header["fortran"] == b"True" else "C")
