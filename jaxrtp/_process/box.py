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
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrtp._numerics.checks import (
    as_array,
    check_count,
    check_key,
    check_matrix,
    check_shape,
    require,
)
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array
from jaxrtp._process.measures.base import Measure, check_measure, directions_of
from jaxrtp._process.measures.uniform import UNIFORM

_MAX_CORNERED_FEATURES = 10
"""Beyond this a box has too many corners, and linear programs find each cell's width."""

_MAX_CUTS = 200_000


@dataclass(frozen=True, eq=False)
class Tessellation:
    """Cuts of a box, in order of time. Nodes are numbered as in a `Forest`."""

    lower: Float[np.ndarray, "features"]
    upper: Float[np.ndarray, "features"]
    normals: Float[np.ndarray, "cuts features"]
    offsets: Float[np.ndarray, "cuts"]
    times: Float[np.ndarray, "cuts"]
    nodes: Float[np.ndarray, "cuts"]
    """The node that each cut divides."""

    @property
    def n_cells(self) -> int:
        return len(self.offsets) + 1

    def apply(self, X: Any) -> np.ndarray:
        """Return the (n_rows,) leaves that points fall in."""
        X = np.asarray(check_matrix(X))
        X = check_shape("X", X, (len(X), len(self.lower)), "one column for each side of the box")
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
        cells = {0: _Cornered.box(self.lower, self.upper)}
        for cut, node in enumerate(self.nodes):
            halves = cells.pop(node).split(self.normals[cut], self.offsets[cut])
            cells[2 * cut + 1], cells[2 * cut + 2] = halves
        corners = [cell.points for cell in cells.values()]
        return [p[np.argsort(np.arctan2(*(p - p.mean(0)).T[::-1]))] for p in corners]


class _Cornered(NamedTuple):
    points: Float[np.ndarray, "vertices features"]
    faces: Float[np.ndarray, "vertices hyperplanes"]
    """1 where a vertex lies on a hyperplane."""

    @staticmethod
    def box(lower: np.ndarray, upper: np.ndarray) -> "_Cornered":
        high = np.array(list(itertools.product([False, True], repeat=len(lower))))
        return _Cornered(np.where(high, upper, lower), np.hstack([high, ~high]).astype(np.float32))

    def sides(self) -> np.ndarray:
        return np.ptp(self.points, axis=0)

    def extent(self, normal: np.ndarray) -> tuple[float, float]:
        projections = self.points @ normal
        return projections.min(), projections.max()

    def split(self, normal: np.ndarray, offset: float) -> list["_Cornered"]:
        projections = self.points @ normal - offset
        below, above = np.flatnonzero(projections <= 0), np.flatnonzero(projections > 0)
        a, b = np.nonzero(self.faces[below] @ self.faces[above].T == len(normal) - 1)
        a, b = below[a], above[b]
        share = (projections[a] / (projections[a] - projections[b]))[:, None]
        crossings = self.points[a] + share * (self.points[b] - self.points[a])
        on_cut = np.pad(self.faces[a] * self.faces[b], ((0, 0), (0, 1)), constant_values=1)
        old = np.pad(self.faces, ((0, 0), (0, 1)))
        return [
            _Cornered(np.vstack([self.points[kept], crossings]), np.vstack([old[kept], on_cut]))
            for kept in (below, above)
        ]


class _Bounded(NamedTuple):
    bounds: Float[np.ndarray, "features 2"]
    """The box."""
    rules: np.ndarray
    """(depth, n_features + 1): normal · x <= offset."""

    def sides(self) -> np.ndarray:
        return np.ptp(self.bounds, axis=1)

    def extent(self, normal: np.ndarray) -> tuple[float, float]:
        from scipy.optimize import linprog

        A, b = self.rules[:, :-1], self.rules[:, -1]
        low, high = (linprog(sign * normal, A, b, bounds=self.bounds).fun for sign in (1, -1))
        return (0, 0) if low is None or high is None else (low, -high)

    def split(self, normal: np.ndarray, offset: float) -> list["_Bounded"]:
        rule = np.append(normal, offset)
        return [self._replace(rules=np.vstack([self.rules, sign * rule])) for sign in (1, -1)]


def sample_box(
    key: Array,
    lower: Any,
    upper: Any,
    *,
    measure: Measure = UNIFORM,
    budget: float = math.inf,
    max_cuts: int | None = None,
) -> Tessellation:
    """Draw a tessellation of the box between two corners. Give a `budget`, `max_cuts` or both.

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
    words, d = check_key(key), len(lower)
    rng, normals = np.random.default_rng(words), _normals(words, check_measure(measure, d), d)
    mass = next(normals)

    def next_cut(node: int, cell: Any, time: float) -> tuple[Any, ...]:
        """Thin proposals at a bound on the cell's widths: its bounding box's diagonal."""
        bound = np.linalg.norm(cell.sides())
        while (time := time + rng.exponential() / (mass * bound)) <= budget:
            normal = next(normals)
            low, high = cell.extent(normal)
            if (offset := low + rng.random() * bound) < high:
                return time, node, normal, offset, cell
        return math.inf, node

    box: Any = _Bounded(np.stack([lower, upper], 1), np.zeros((1, d + 1)))
    box = _Cornered.box(lower, upper) if d <= _MAX_CORNERED_FEATURES else box
    waiting = [next_cut(0, box, 0.0)]
    cuts: list[tuple[Any, ...]] = []
    while waiting[0][0] < math.inf and len(cuts) < limit:
        time, node, normal, offset, cell = heapq.heappop(waiting)
        for side, half in enumerate(cell.split(normal, offset), 1):
            heapq.heappush(waiting, next_cut(2 * len(cuts) + side, half, time))
        cuts.append((normal, offset, time, node))
    if max_cuts is None and len(cuts) == limit:
        raise ValueError(f"budget={budget} makes over {limit:,} cuts: lower it, or set max_cuts.")
    normal, offset, time, node = (np.array([cut[i] for cut in cuts]) for i in range(4))
    return Tessellation(lower, upper, normal.reshape(-1, d), offset, time, node.astype(int))


def _normals(words: AnyArray, measure: Measure, n_features: int) -> Iterator[Any]:
    """Yield the measure's mass, then its normals without end."""
    for turn in itertools.count():
        mass, normals = jax.device_get(_draw(words, turn, measure, n_features))
        if turn == 0:
            yield float(mass)
        yield from normals.astype(float)


@functools.partial(jax.jit, static_argnums=3)
def _draw(words: Array, turn: Array, measure: Measure, n_features: int) -> tuple[Array, Array]:
    directions = directions_of(measure, jax.numpy.ones(n_features, bool))
    normals, _ = directions.draw(Seed.of(words).fold(turn).split(256))
    return directions.mass, normals.dense(n_features).values.T
