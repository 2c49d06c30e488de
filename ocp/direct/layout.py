"""Where each variable of a mesh stands in the NLP's vector."""

from dataclasses import dataclass

import numpy as np

from .blocks import Index
from .grid import Grid


@dataclass(frozen=True, eq=False)
class NlpLayout:
    """Indices into that vector. Each node is followed by the inner variables of the cell that it
    starts: its controls, and any stages. Then come each phase's span, and each end condition's
    slack."""

    size: int
    node: Index  # node, state
    inner: Index  # cell, inner variable
    span: Index  # phase
    slack: Index  # end condition
    by_cell: Index  # cell: its first node, inner variables, last node and span
    by_event: Index  # event: the nodes before and after it


def layout_of(grid: Grid, width: int, ends: int) -> NlpLayout:
    """Return the layout for `width` inner variables in each cell, and `ends` end conditions."""
    nodes, n = grid.x.shape
    phase, (first, last) = grid.phase, grid.cell_nodes.T
    cells_before = np.searchsorted(first, np.arange(nodes))
    node = (n * np.arange(nodes) + width * cells_before)[:, None] + np.arange(n)
    inner = node[first, -1:] + 1 + np.arange(width)
    span = node[-1, -1] + 1 + np.arange(phase[-1] + 1)
    slack = span[-1] + 1 + np.arange(ends)
    by_cell = np.column_stack([node[first], inner, node[last], span[phase]])
    closes = last[:-1][np.diff(phase) > 0]
    by_event = np.column_stack([node[closes], node[closes + 1]])
    return NlpLayout(int(span[-1]) + 1 + ends, node, inner, span, slack, by_cell, by_event)
