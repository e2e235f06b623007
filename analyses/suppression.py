"""Which cells of a table to withhold, so that no small one can be worked out from the rest.

Rows and columns are the nodes of a graph, and withheld cells its edges. Along a cycle, cells can
gain and lose a row in turn while all margins stay. So a reader cannot tell the cells on one, even
knowing that no withheld cell is 0.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from anylag.shards.narrowing import Array

_FREE = 1e-9


def cells_to_withhold(table: Array, min_count: int) -> Array:
    """`table` has a row for each level and then one for the gaps, and a column for each group.

    The answer has another column, for all groups together. The groups' sizes are public.
    """
    cells = np.column_stack([table, table.sum(axis=1)])
    withheld = (cells > 0) & (cells < min_count)
    withheld[-1] = False
    # Small cells tell the least. The totals and the counts of gaps go last.
    costs = 1 + cells / (cells.sum() + 1)
    costs[:, -1] += 2
    costs[-1] += 4
    for row, column in zip(*np.nonzero(withheld), strict=True):
        if (cycle := _cheapest_cycle(cells, np.where(withheld, _FREE, costs), row, column)) is None:
            return np.ones_like(withheld)
        withheld[tuple(np.transpose(cycle))] = True
    return withheld


def _cheapest_cycle(
    cells: Array, costs: Array, row: int, column: int
) -> list[tuple[int, int]] | None:
    height, width = cells.shape
    gains, losses = costs * (cells > 0), costs * (cells > 1)
    # An arc from a row to a column adds to their cell. A total moves with its row's other cell.
    out, back = gains.copy(), losses.copy()
    out[:, -1], back[:, -1] = losses[:, -1], gains[:, -1]
    ways = [(height + column, row)] if out[row, column] else []
    ways += [(row, height + column)] if back[row, column] else []
    out[row, column] = back[row, column] = 0
    graph = np.block([[np.zeros((height, height)), out], [back.T, np.zeros((width, width))]])
    best: tuple[float, list[tuple[int, int]] | None] = np.inf, None
    for start, node in ways:
        lengths, before = dijkstra(csr_array(graph), indices=start, return_predecessors=True)
        if (length := lengths[node]) < best[0]:
            path = []
            while node != start:
                ends = sorted((node, node := before[node]))
                path.append((ends[0], ends[1] - height))
            best = length, path
    return best[1]
