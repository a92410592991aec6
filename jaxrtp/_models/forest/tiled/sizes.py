"""How large the tiled engine's blocks and steps are. None of these changes a tree's law.

Work and memory are counted in 4-byte numbers. A CPU wants a step that stays in its cache. An
accelerator wants few steps, since each costs it a fixed number of launches.
"""

from typing import NamedTuple

from jaxrtp._models.forest.growing.problem import StaticShape
from jaxrtp._models.forest.growing.sampler import Plan, largest_block
from jaxrtp._numerics.bits import WORD

MAX_SAMPLED_TILES = 8  # a guided fit gains little from more of a cell's rows
MAX_SLICED_TILES = 2**13  # bounds the time of a step, and so the wait for Ctrl-C

_MAX_COUNTED_CLASSES = 24  # beyond, scoring row by row is faster than class by class

_CPU_TILES = 256  # enough to hide the cost of calling a kernel
_FEW_CPU_TILES = 64  # for heavy tiles, and for trees too small to fill more
_GUIDED_CPU_TILES = 128  # a fit reads its tiles many times
_HEAVY_TILE, _HEAVY_GUIDED_TILE = 2**13, 2**11  # beyond these, a step would leave the cache
_CPU_TILE_WORK, _CPU_CELL_WORK = 2**22, 2**20  # the most in any step
_SHALLOW_ROWS = 1024  # with more, a cell of classes has about four tiles; with fewer, two

_ACCELERATOR_TILES = 2**15  # more gain nothing once a step is bound by its bytes
_ACCELERATOR_TILE_WORK, _ACCELERATOR_CELL_WORK = 2**26, 2**25
_TILES_IN_A_CELL, _FEW_CELLS = 4, 2048  # a large step has room for fewer cells than tiles

_MANY_CLASS_TILES = 3072  # their deep trees of tiny cells leave a larger step mostly empty

_BLOCK_BYTES = 2**27, 2**31  # of a block's order and log, on a CPU and on an accelerator
_STEP_OVERHEAD = 100_000  # nanoseconds


class Needs(NamedTuple):
    """What a sampler asks of the engine."""

    tries: int
    """Normals from the measure, in one visit to a cell."""
    per_tile: int
    """Numbers held for a tile."""
    per_cell: int
    logged_terms: int
    """Of each cut's normal; 0 if its index tells it."""
    sparse: bool
    """Whether those terms name their features."""
    table_size: int = 0
    guides: bool = False
    leaf_rows: int = 1
    """A cell with no more is not cut."""
    most_trees: tuple[int, int] = (25, 100)
    """In a block, on a CPU and on an accelerator."""
    most_cpu_tiles: int = _CPU_TILES


class Sizes(NamedTuple):
    """The static sizes of a step."""

    n_cells: int
    n_tiles: int
    """In a slice."""
    lanes: int
    """Rows in a tile."""
    sliced: bool
    """Whether a step may take more than one slice."""
    n_sampled: int
    """Tiles for the samples of guided cells."""


def keeps_runs(shape: StaticShape) -> bool:
    """Say whether there are so many classes that cells keep each in one run of rows."""
    return shape.counts and shape.n_stats > _MAX_COUNTED_CLASSES


def step_sizes(needs: Needs, shape: StaticShape, n_trees: int) -> Sizes:
    """Return the sizes of a step, for a block of so many trees."""
    # Cells of numbers are cut further than those of classes, so most of them are small.
    lanes = WORD if shape.n_classes else WORD // 2
    root_tiles = shape.n_rows // lanes
    if shape.accelerator:
        all_open = n_trees * (root_tiles + root_tiles // 2 + 2)
        n_tiles = min(all_open, _ACCELERATOR_TILES, _ACCELERATOR_TILE_WORK // needs.per_tile)
        if keeps_runs(shape):
            n_tiles = min(n_tiles, _MANY_CLASS_TILES)
        n_tiles = max(root_tiles, MAX_SAMPLED_TILES, n_tiles)
        n_cells = min(n_tiles, max(n_tiles // _TILES_IN_A_CELL, _FEW_CELLS))
        n_cells = max(1, min(n_cells, _ACCELERATOR_CELL_WORK // needs.per_cell))
        return Sizes(
            n_cells=n_cells,
            n_tiles=n_tiles,
            lanes=lanes,
            sliced=False,
            n_sampled=max(n_cells, MAX_SAMPLED_TILES),
        )
    n_tiles = needs.most_cpu_tiles
    if needs.per_tile > _HEAVY_TILE or shape.n_rows <= _FEW_CPU_TILES:
        n_tiles = _FEW_CPU_TILES
    if needs.guides and needs.per_tile > _HEAVY_GUIDED_TILE:
        n_tiles = min(n_tiles, _GUIDED_CPU_TILES)
    n_cells = n_tiles = min(n_tiles, max(MAX_SAMPLED_TILES, _CPU_TILE_WORK // needs.per_tile))
    if shape.n_classes and max(_FEW_CPU_TILES, root_tiles - 1) < n_tiles:
        n_cells //= 2 if shape.n_rows <= _SHALLOW_ROWS else _TILES_IN_A_CELL
    n_cells = max(1, min(n_cells, _CPU_CELL_WORK // needs.per_cell))
    n_sampled = min(n_tiles, max(2 * n_cells, MAX_SAMPLED_TILES))
    return Sizes(
        n_cells=n_cells,
        n_tiles=n_tiles,
        lanes=lanes,
        sliced=root_tiles > n_tiles,
        n_sampled=n_sampled,
    )


def plan_block(needs: Needs, shape: StaticShape, memory: float) -> Plan:
    """Return the largest block that fits in so many bytes."""
    logged = 4 + 2 * shape.n_stats + needs.logged_terms * (1 + needs.sparse)
    per_tree = 4 * shape.n_rows * (10 + 2 * logged)

    def sized(n_trees: int) -> Plan:
        sizes = step_sizes(needs, shape, n_trees)
        step = sizes.n_tiles * needs.per_tile + sizes.n_cells * needs.per_cell
        size = n_trees * per_tree + 12 * (step + needs.table_size)
        work = step * max(1, shape.n_rows // sizes.lanes * n_trees // 8 // sizes.n_tiles)
        stride = 1 + (needs.guides and not shape.accelerator)
        return Plan(
            n_trees=n_trees,
            memory=size,
            step_work=work + _STEP_OVERHEAD,
            table_size=needs.table_size,
            stride=stride,
        )

    fits = _BLOCK_BYTES[shape.accelerator] / per_tree
    plan = sized(largest_block(min(fits, needs.most_trees[shape.accelerator])))
    while plan.memory > memory and plan.n_trees > 1:
        plan = sized(largest_block(plan.n_trees - 1))
    return plan
