"""Where each variable of a mesh stands in the NLP's vector."""

from dataclasses import dataclass

import numpy as np

from .blocks import Index
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """Each node is followed by the values of the cell that it starts. Then come each phase's span,
    and each end condition's slack."""

    size: int
    node: Index  # node, state
    own: Index  # cell, value
    span: Index
    slack: Index
    by_cell: Index  # cell: its first node, own values, last node and span
    by_event: Index  # event: the nodes before and after it


def layout_of(grid: Grid, width: int, ends: int) -> Layout:
    """`width` variables of each cell's own, and `ends` end conditions."""
    (nodes, n), phase, (first, last) = grid.x.shape, grid.phase, grid.cell_nodes.T
    cells_before = np.searchsorted(first, np.arange(nodes))
    node = (n * np.arange(nodes) + width * cells_before)[:, None] + np.arange(n)
    own = node[first, -1:] + 1 + np.arange(width)
    span = node[-1, -1] + 1 + np.arange(phase[-1] + 1)
    slack = span[-1] + 1 + np.arange(ends)
    by_cell = np.column_stack([node[first], own, node[last], span[phase]])
    closes = last[:-1][np.diff(phase) > 0]
    by_event = np.column_stack([node[closes], node[closes + 1]])
    return Layout(int(span[-1]) + 1 + ends, node, own, span, slack, by_cell, by_event)
