"""IPOPT, silent and interruptible."""

import time
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import tolerances
from ..numerics.guard import deferring_ctrl_c, interrupted
from ..numerics.kernels import Array, Kernel

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
DIVERGED = "Diverging_Iterates"
INFEASIBLE = "Infeasible_Problem_Detected"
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
    "ipopt.max_iter": 500,
    "ipopt.diverging_iterates_tol": 1e10,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.mumps_mem_percent": 200,
    "ipopt.min_refinement_steps": 0,
}


class _Watch(ca.Callback):  # type: ignore[misc]
    """Stops IPOPT between two iterations, after Ctrl-C or at a deadline."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline = np.inf
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        results[0].cast("d")[0] = float(interrupted() or time.monotonic() > self.deadline)
        return 0


class Ipopt:
    def __init__(self, nlp: dict[str, ca.MX], derivatives: dict[str, ca.Function]) -> None:
        self._watch = _Watch()
        options = OPTIONS | derivatives | {"iteration_callback": self._watch}
        self._kernel = Kernel(ca.nlpsol("nlp", "ipopt", nlp, options))

    def __call__(self, seconds: float, **inputs: Array) -> tuple[str, bool, dict[str, Array]]:
        """IPOPT's status, whether it may be at a saddle, and the outputs of `nlpsol` by name."""
        self._watch.deadline = time.monotonic() + seconds
        with deferring_ctrl_c():
            outputs = self._kernel.by_name(inputs)
        stats = self._kernel.stats()
        # It shifts the Hessian where the curvature is not positive.
        shifts = stats.get("iterations", {}).get("regularization_size", ())
        status = stats["return_status"].replace("User_Requested_Stop", f"not done in {seconds:g} s")
        return status, len(shifts) < 2 or shifts[-1] > 0, outputs
