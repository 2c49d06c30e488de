"""IPOPT, silent and interruptible."""

from typing import Any

import casadi as ca

from ..numerics import tolerances
from ..numerics.budget import checkpoint, must_stop
from ..numerics.guard import deferring_ctrl_c
from ..numerics.kernels import Array, Kernel

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
DIVERGED = "Diverging_Iterates"
INFEASIBLE = "Infeasible_Problem_Detected"
MOST_ITERATIONS = 500
OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,  # it prints a warning where IPOPT gives a status
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.option_file_name": "",  # an ipopt.opt in the working directory is not ours
    "ipopt.tol": tolerances.NLP,
    "ipopt.acceptable_tol": 100 * tolerances.NLP,
    "ipopt.acceptable_iter": 5,
    "ipopt.bound_relax_factor": tolerances.NLP / 10,
    "ipopt.nlp_scaling_method": "none",
    "ipopt.mu_strategy": "adaptive",
    "ipopt.max_iter": 100_000,
    "ipopt.diverging_iterates_tol": 1e10,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_mem_percent": 200,
    "ipopt.min_refinement_steps": 0,
}


class _Watch(ca.Callback):  # type: ignore[misc]
    """Stops IPOPT between two iterations, when they are spent or the user asks."""

    def __init__(self) -> None:
        super().__init__()
        self.left = 0
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self.left -= 1
        results[0].cast("d")[0] = float(self.left < 0 or must_stop())
        return 0


class Ipopt:
    def __init__(self, nlp: dict[str, ca.MX], derivatives: dict[str, ca.Function]) -> None:
        self._watch = _Watch()
        options = OPTIONS | derivatives | {"iteration_callback": self._watch}
        self._kernel = Kernel(ca.nlpsol("nlp", "ipopt", nlp, options))

    def __call__(self, iterations: int, **inputs: Array) -> tuple[str, bool, dict[str, Array]]:
        """IPOPT's status, whether it may be at a saddle, and the outputs of `nlpsol` by name."""
        self._watch.left = iterations
        with deferring_ctrl_c():
            outputs = self._kernel.by_name(inputs)
        checkpoint()
        stats = self._kernel.stats()
        # It shifts the Hessian where the curvature is not positive.
        shifts = stats.get("iterations", {}).get("regularization_size", ())
        status = stats["return_status"].replace(
            "User_Requested_Stop", f"its {iterations} iterations are spent"
        )
        return status, len(shifts) < 2 or shifts[-1] > 0, outputs
