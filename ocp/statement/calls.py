"""Calls of CasADi functions within an SX expression.

A call is one node, whose arguments are the nonzeros of all the function's inputs. It has no value
itself: each nonzero of the outputs is another node, which points to the call.
"""

import casadi as ca
import numpy as np

from ..numerics.kernels import column
from .interpolants import as_ramps, is_a_smooth_spline

# Operations of MX, or on MX alone, that have a kink. `OP_FABS` stands for them all.
OTHER_KINKS = {
    *(ca.OP_HYPOT, ca.OP_NORM1, ca.OP_NORM2, ca.OP_NORMF, ca.OP_NORMINF),
    *(ca.OP_MMIN, ca.OP_MMAX, ca.OP_LOW, ca.OP_FIND),
}


def nonzeros(matrices: list[ca.SX]) -> list[ca.SX]:
    return [entry for matrix in matrices for entry in matrix.nonzeros()]


def called(f: ca.Function, arguments: list[ca.SX], *, inline: bool) -> list[ca.SX]:
    """Return the nonzeros of the outputs of `f`, from those of its inputs."""
    ends = np.cumsum([0, *map(f.nnz_in, range(f.n_in()))])
    inputs = [
        ca.SX(f.sparsity_in(i), column(arguments[ends[i] : ends[i + 1]])) for i in range(f.n_in())
    ]
    return nonzeros(f.call(inputs, False, not inline))


def body_of(f: ca.Function) -> tuple[ca.SX, ca.SX] | None:
    """Return symbols for the nonzeros of a function's inputs, and those of its outputs as
    expressions in them.

    Returns None for a function that has no such form, such as a spline or a rootfinder.
    CasADi's own `expand` does not open a function that is marked `never_inline`.
    """
    if f.class_name() == "LinearInterpolant":
        return as_ramps(f)
    if f.is_a("SXFunction"):
        return column(nonzeros(f.sx_in())), column(_outputs_of_sx(f))
    if not f.is_a("MXFunction"):
        return None
    unmarked = ca.Function("body", f.mx_in(), _outputs_of_mx(f))
    symbols = nonzeros(unmarked.sx_in())
    try:
        return column(symbols), column(called(unmarked, symbols, inline=True))
    except RuntimeError:  # an operation, such as a linear solve, exists only for MX
        return None


def _outputs_of_sx(f: ca.Function) -> list[ca.SX]:
    inputs, nodes = [matrix.nonzeros() for matrix in f.sx_in()], f.instructions_sx()
    work: dict[int, ca.SX] = {}
    found: dict[tuple[int, ...], ca.SX] = {}
    for k in range(f.n_instructions()):
        op, sources, targets = f.instruction_id(k), f.instruction_input(k), f.instruction_output(k)
        if op == ca.OP_OUTPUT:
            found[tuple(targets)] = work[sources[0]]
        elif op == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif op == ca.OP_CALL:
            work |= {target: nodes[k].get_output(i) for i, target in enumerate(targets)}
        else:
            work[targets[0]] = nodes[k]
    return [found[place] for place in sorted(found)]


def _outputs_of_mx(f: ca.Function) -> list[ca.MX]:
    """Return the outputs in order, each in one or more parts."""
    nodes = [f.instruction_MX(k) for k in _instructions(f, ca.OP_OUTPUT)]
    nodes.sort(key=lambda node: (node.info()["ind"], node.info()["offset"]))
    return [node.dep(0) for node in nodes]


def _instructions(f: ca.Function, operation: int) -> list[int]:
    return [k for k in range(f.n_instructions()) if f.instruction_id(k) == operation]


def hidden_operations(f: ca.Function) -> set[int]:
    """Return the operations under a call. `OP_FABS` is among them unless `f` is known to have no
    kink."""
    if f.class_name() == "BSplineInterpolant":
        return set() if is_a_smooth_spline(f) else {ca.OP_FABS}
    if f.is_a("SXFunction") or f.is_a("MXFunction"):
        found = set(map(f.instruction_id, range(f.n_instructions())))
        # A spline's degree can be read only where nothing else in the function may hold one.
        is_alone = len(_instructions(f, ca.OP_BSPLINE)) == 1 and ca.OP_CALL not in found
        has_kinks = ca.OP_BSPLINE in found and not (is_alone and is_a_smooth_spline(f))
        if has_kinks or found & OTHER_KINKS:
            found.add(ca.OP_FABS)
        return found.union(*map(hidden_operations, _callees(f)))
    try:  # a rootfinder or an integrator is as smooth as its equations; an optimiser need not be
        equations = f.oracle()
    except RuntimeError:
        return {ca.OP_FABS}
    return {ca.OP_FABS} if "lam_x" in f.name_out() else hidden_operations(equations)


def _callees(f: ca.Function) -> list[ca.Function]:
    node = f.instructions_sx().__getitem__ if f.is_a("SXFunction") else f.instruction_MX
    return [node(k).which_function() for k in _instructions(f, ca.OP_CALL)]
