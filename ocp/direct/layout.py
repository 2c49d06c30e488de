"""Where each variable of a mesh stands in the NLP's vector."""

from dataclasses import dataclass

import numpy as np

from .blocks import Index
from .guess import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """Nodes and controls alternate. Then come each phase's span, and each end condition's slack."""

    size: int
    node: Index  # node, state
    control: Index  # cell, value
    span: Index
    slack: Index
    by_cell: Index  # cell: its first node, controls, last node and span
    opens: Index  # the first cell of each phase
    # Where limits are imposed: each cell's last node, then each phase's first. So a node at a seam
    # is listed twice, and meets the limits of both sides.
    cell_of: Index
    node_of: Index


def layout_of(grid: Grid, width: int, ends: int) -> Layout:
    """`width` variables for each cell's controls, and `ends` end conditions."""
    cells, n, phase = len(grid.u), grid.x.shape[1], grid.phase
    node = np.arange(cells + 1)[:, None] * (n + width) + np.arange(n)
    control = node[:-1, -1:] + 1 + np.arange(width)
    span = node[-1, -1] + 1 + np.arange(phase[-1] + 1)
    slack = span[-1] + 1 + np.arange(ends)
    by_cell = np.column_stack([node[:-1], control, node[1:], span[phase]])
    opens, every = np.flatnonzero(np.diff(phase, prepend=-1)), np.arange(cells)
    cell_of, node_of = np.concatenate([every, opens]), np.concatenate([every + 1, opens])
    size = int(span[-1]) + 1 + ends
    return Layout(size, node, control, span, slack, by_cell, opens, cell_of, node_of)
