"""Whether a table of expression holds raw intensities or their logarithms."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxrtp._files.tables import Table

_TOP_LEVEL, _MAX_LOGARITHM = 0.99, 50
"""Values are raw if this quantile passes this bound. Scanners count to 2**16 or 2**20, so no
logarithm nears it."""


def _numbers(table: Table) -> tuple[list[int], np.ndarray]:
    places = [j for j, kind in enumerate(table.X.dtypes) if kind.kind in "iuf"]
    return places, table.X.iloc[:, places].to_numpy(float)


def _look_raw(values: np.ndarray) -> tuple[bool, str]:
    values = values[np.isfinite(values)]
    if not values.size:
        return False, "none is a number"
    top = np.quantile(values[:: values.size // 10**6 + 1], _TOP_LEVEL)
    return top > _MAX_LOGARITHM, f"from {values.min():.4g} to {values.max():.4g}"


def on_scale(table: Table, log2: bool) -> Table:
    """Take logarithms if asked, and else note what the values seem to be."""
    if log2:
        return logarithms(table)
    is_raw, span = _look_raw(_numbers(table)[1])
    kind = "raw intensities; for logarithms give --log2, or log2=True" if is_raw else "logarithms"
    return replace(table, notes=[*table.notes, f"The values, {span}, appear to be {kind}."])


def logarithms(table: Table) -> Table:
    """Take base-2 logarithms. Values under 1, which a subtracted background leaves, give 0."""
    places, values = _numbers(table)
    is_raw, span = _look_raw(values)
    note = f"The values, {span}, are replaced by their base-2 logarithms."
    if n_low := int((values < 1).sum()):
        note += f" Those below 1 ({n_low:,}) become 0."
    if not is_raw:
        note += " They appear to have been logarithms already."
    logs = pd.DataFrame(np.log2(np.maximum(values, 1)), table.X.index, table.X.columns[places])
    texts = table.X.drop(columns=logs.columns)
    X = pd.concat([logs, texts], axis=1)[table.X.columns] if texts.shape[1] else logs
    return replace(table, X=X, notes=[*table.notes, note])
