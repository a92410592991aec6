"""Algorithm 1 of the paper: a draw from the prior on a box, where cells are polytopes.

A cell is held as the points that span it. A cut keeps those on each side and adds the crossings
of its edges. Two vertices span an edge if they lie on `n_features - 1` common hyperplanes, since
random cuts are in general position. The geometry has no fixed shape, so it runs in NumPy.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrtp._numerics.checks import (
    as_array,
    check_count,
    check_key,
    check_matrix,
    check_shape,
    require,
)
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, PRNGKey, Scalar
from jaxrtp._process.measures.base import Measure, check_measure, directions_of
from jaxrtp._process.measures.uniform import UNIFORM

_MAX_VERTEX_FEATURES = 10
"""Beyond this a box has too many corners, and linear programs find each cell's width."""

_MAX_CUTS = 200_000
"""A draw with no `max_cuts` is refused at so many cuts."""


_NORMALS_AT_ONCE = 256
"""Normals are drawn by JAX so many at a time."""


@dataclass(frozen=True, eq=False)
class Tessellation:
    """Cuts of a box, in order of time. Nodes are numbered as in a `Forest`."""

    lower: Float[np.ndarray, "features"]
    upper: Float[np.ndarray, "features"]
    normals: Float[np.ndarray, "cuts features"]
    offsets: Float[np.ndarray, "cuts"]
    times: Float[np.ndarray, "cuts"]
    nodes: Int[np.ndarray, "cuts"]
    """The node that each cut divides."""

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.offsets) + 1

    def apply(self, X: ArrayLike) -> Int[np.ndarray, "rows"]:
        """Return the (n_rows,) leaves that points fall in."""
        shape = len(check_matrix(X)), len(self.lower)
        X = np.asarray(check_shape("X", X, shape, "one column for each side of the box"))
        rows = {0: np.arange(len(X))}
        for cut, node in enumerate(self.nodes):
            inside = rows.pop(node)
            above = X[inside] @ self.normals[cut] > self.offsets[cut]
            rows[2 * cut + 1], rows[2 * cut + 2] = inside[~above], inside[above]
        leaves = np.empty(len(X), int)
        for node, inside in rows.items():
            leaves[inside] = node
        return leaves

    def polygons(self) -> list[np.ndarray]:
        """Return each cell's (n_vertices, 2) corners, anticlockwise, for a box in the plane."""
        if len(self.lower) != 2:
            raise ValueError(f"polygons needs 2 features, and this box has {len(self.lower)}.")
        cells = {0: _VertexCell.box(self.lower, self.upper)}
        for cut, node in enumerate(self.nodes):
            halves = cells.pop(node).split(self.normals[cut], self.offsets[cut])
            cells[2 * cut + 1], cells[2 * cut + 2] = halves
        corners = [cell.points for cell in cells.values()]
        return [p[np.argsort(np.arctan2(*(p - p.mean(0)).T[::-1]))] for p in corners]


class _VertexCell(NamedTuple):
    """A polytope, held as its vertices."""

    points: Float[np.ndarray, "vertices features"]
    faces: Float[np.ndarray, "vertices hyperplanes"]
    """1 where a vertex lies on a hyperplane."""

    @staticmethod
    def box(lower: np.ndarray, upper: np.ndarray) -> "_VertexCell":
        high = np.array(list(itertools.product([False, True], repeat=len(lower))))
        return _VertexCell(
            np.where(high, upper, lower), np.hstack([high, ~high]).astype(np.float32)
        )

    def sides(self) -> np.ndarray:
        return np.ptp(self.points, axis=0)

    def extent(self, normal: np.ndarray) -> tuple[float, float]:
        projections = self.points @ normal
        return projections.min(), projections.max()

    def split(self, normal: np.ndarray, offset: float) -> list["_VertexCell"]:
        projections = self.points @ normal - offset
        below, above = np.flatnonzero(projections <= 0), np.flatnonzero(projections > 0)
        a, b = np.nonzero(self.faces[below] @ self.faces[above].T == len(normal) - 1)
        a, b = below[a], above[b]
        share = (projections[a] / (projections[a] - projections[b]))[:, None]
        crossings = self.points[a] + share * (self.points[b] - self.points[a])
        on_cut = np.pad(self.faces[a] * self.faces[b], ((0, 0), (0, 1)), constant_values=1)
        old = np.pad(self.faces, ((0, 0), (0, 1)))
        return [
            _VertexCell(np.vstack([self.points[kept], crossings]), np.vstack([old[kept], on_cut]))
            for kept in (below, above)
        ]


class _HalfspaceCell(NamedTuple):
    """A polytope, held as the inequalities that bound it within the box."""

    bounds: Float[np.ndarray, "features 2"]
    """The box."""
    rules: Float[np.ndarray, "depth terms"]
    """Each is a normal and then an offset, for `normal · x <= offset`."""

    def sides(self) -> np.ndarray:
        return np.ptp(self.bounds, axis=1)

    def extent(self, normal: np.ndarray) -> tuple[float, float]:
        from scipy.optimize import linprog

        A, b = self.rules[:, :-1], self.rules[:, -1]
        low, high = (linprog(sign * normal, A, b, bounds=self.bounds).fun for sign in (1, -1))
        return (0, 0) if low is None or high is None else (low, -high)

    def split(self, normal: np.ndarray, offset: float) -> list["_HalfspaceCell"]:
        rule = np.append(normal, offset)
        return [self._replace(rules=np.vstack([self.rules, sign * rule])) for sign in (1, -1)]


class _Cut(NamedTuple):
    """A cell's next cut. Cuts sort by time."""

    time: float
    node: int
    normal: Float[np.ndarray, "features"]
    offset: float
    cell: _VertexCell | _HalfspaceCell


def sample_box(
    key: PRNGKey,
    lower: Float[ArrayLike, "features"],
    upper: Float[ArrayLike, "features"],
    *,
    measure: Measure = UNIFORM,
    budget: float = math.inf,
    max_cuts: int | None = None,
) -> Tessellation:
    """Draw a tessellation of a box from the prior. Give a `budget`, `max_cuts` or both.

    Args:
        key: A JAX random key.
        lower: (n_features,) the box's least corner.
        upper: (n_features,) its greatest corner.
        measure: Where cuts may fall.
        budget: The time τ at which the process stops.
        max_cuts: The most cuts. None means no limit.

    Returns:
        A tessellation with (n_cuts, n_features) `normals` and (n_cuts,) `offsets` and `times`. Its
        `apply` gives the cells of points, and in the plane its `polygons` gives their corners.

    Raises:
        ValueError: If the corners are not those of a box, or nothing limits the cuts.

    Example:
        >>> import jax, jaxrtp
        >>> draw = jaxrtp.sample_box(jax.random.key(0), [0, 0], [1, 1], max_cuts=5)
        >>> len(draw.polygons())
        6
    """
    lower = np.asarray(as_array("lower", lower), float)
    if lower.ndim != 1 or not len(lower):
        raise ValueError(f"lower has shape {lower.shape}, but must be (n_features,).")
    upper = np.asarray(check_shape("upper", upper, lower.shape, "that of lower"), float)
    require("lower", lower, np.isfinite(lower), "it must be finite")
    require("upper", upper, (upper > lower) & (upper < np.inf), "it must be finite and above lower")
    if not budget >= 0:
        raise ValueError(f"budget is {budget}, but it must be at least 0.")
    if budget == math.inf and max_cuts is None:
        raise ValueError("A box can be cut for ever: give a finite budget, or max_cuts.")
    limit = _MAX_CUTS if max_cuts is None else check_count("max_cuts", max_cuts, 0)
    words, n_features = check_key(key), len(lower)
    rng = np.random.default_rng(words)
    measure = check_measure(measure, n_features)
    mass = float(_draw(words, 0, measure, n_features)[0])
    normals = _normals(words, measure, n_features)
    waiting: list[_Cut] = []

    def schedule_cut(node: int, cell: _VertexCell | _HalfspaceCell, time: float) -> None:
        """Thin proposals at a bound on the cell's widths, which is its bounding box's diagonal."""
        bound = float(np.linalg.norm(cell.sides()))
        while (time := time + rng.exponential() / (mass * bound)) <= budget:
            normal = next(normals)
            low, high = cell.extent(normal)
            if (offset := low + rng.random() * bound) < high:
                return heapq.heappush(waiting, _Cut(time, node, normal, offset, cell))

    if n_features <= _MAX_VERTEX_FEATURES:
        schedule_cut(0, _VertexCell.box(lower, upper), 0)
    else:
        schedule_cut(
            0, _HalfspaceCell(np.stack([lower, upper], 1), np.zeros((1, n_features + 1))), 0
        )
    cuts: list[_Cut] = []
    while waiting and len(cuts) < limit:
        cut = heapq.heappop(waiting)
        below, above = cut.cell.split(cut.normal, cut.offset)
        schedule_cut(2 * len(cuts) + 1, below, cut.time)
        schedule_cut(2 * len(cuts) + 2, above, cut.time)
        cuts.append(cut)
    if max_cuts is None and len(cuts) == limit:
        raise ValueError(f"budget={budget} makes over {limit:,} cuts: lower it, or set max_cuts.")
    return Tessellation(
        lower=lower,
        upper=upper,
        normals=np.array([cut.normal for cut in cuts]).reshape(-1, n_features),
        offsets=np.array([cut.offset for cut in cuts]),
        times=np.array([cut.time for cut in cuts]),
        nodes=np.array([cut.node for cut in cuts], int),
    )


def _normals(
    words: AnyArray, measure: Measure, n_features: int
) -> Iterator[Float[np.ndarray, "features"]]:
    """Yield a measure's normals without end."""
    for batch in itertools.count():
        yield from np.asarray(_draw(words, batch, measure, n_features)[1], float)


@functools.partial(jax.jit, static_argnums=3)
def _draw(words: Array, batch: Array, measure: Measure, n_features: int) -> tuple[Scalar, Array]:
    """Return a measure's mass, and a batch of its normals."""
    directions = directions_of(measure, jax.numpy.ones(n_features, bool))
    normals, _ = directions.draw(Seed.of(words).fold(batch).split(_NORMALS_AT_ONCE))
    return directions.mass, normals.dense(n_features).values.T
