"""rockit, tuned: multiple shooting on 100 intervals, scaled, expanded, and warm-started."""

import sys

import casadi as ca
import models
import numpy as np
import rockit

INTERVALS = 100


def _configure(
    ocp: rockit.Ocp, x: ca.MX, first: tuple[float, ...], last: tuple[float, ...]
) -> None:
    ocp.set_initial(x, np.linspace(first, last, INTERVALS + 1).T)
    ocp.method(rockit.MultipleShooting(N=INTERVALS, intg="rk"))
    ipopt = {"tol": models.TOLERANCE, "print_level": 0, "sb": "yes", "mu_strategy": "monotone"}
    ocp.solver("ipopt", {"expand": True, "print_time": False, "ipopt": ipopt})


def _control(solution: object, u: ca.MX) -> tuple[np.ndarray, np.ndarray]:
    t, values = solution.sample(u, grid="control")
    return (t[1:] + t[:-1]) / 2, values[:-1]


def climbs(alphas: list[float]) -> models.Answer:
    ocp = rockit.Ocp(T=rockit.FreeTime(700))
    x, u = ocp.state(3, scale=ca.DM(models.CLIMB_SCALES)), ocp.control(scale=0.1)
    alpha = ocp.parameter()
    rates, (cas, mach) = models.climb(*ca.vertsplit(x), u)
    ocp.set_der(x, ca.vertcat(*rates))
    ocp.subject_to(ocp.at_t0(x) == ca.DM(models.START))
    ocp.subject_to(ocp.at_tf(x[:2]) == ca.DM(models.END))
    ocp.subject_to(0 <= (u <= models.STEEPEST))  # noqa: SIM300
    ocp.subject_to(cas / models.VMO <= 1)
    ocp.subject_to(mach <= models.MMO)
    ocp.add_objective(alpha * ocp.T + (1 - alpha) * (models.START[2] - ocp.at_tf(x[2])))
    _configure(ocp, x, models.START, models.GUESSED_END)
    for value in alphas:
        ocp.set_value(alpha, value)
        solution = ocp.solve()
        ca.Opti.set_initial(ocp._method.opti, solution.sol.sol.value_variables())
    return solution.value(ocp.objective), _control(solution, u)


def goddard() -> models.Answer:
    ocp = rockit.Ocp(T=rockit.FreeTime(0.2))
    x, u = ocp.state(3, scale=ca.DM(models.ROCKET_SCALES)), ocp.control()
    ocp.set_der(x, ca.vertcat(*models.rocket(*ca.vertsplit(x), u, ca.exp)))
    ocp.subject_to(ocp.at_t0(x) == ca.DM([1, 0, 1]))
    ocp.subject_to(ocp.at_tf(x[2]) == 0.6)
    ocp.subject_to(0 <= (u <= 1))  # noqa: SIM300
    ocp.subject_to(x[0] >= 0.999)
    ocp.subject_to(x[1] <= 0.1)
    ocp.add_objective(1e4 * (1 - ocp.at_tf(x[0])))
    _configure(ocp, x, (1, 0.05, 1), (1.01, 0.05, 0.6))
    solution = ocp.solve()
    return solution.value(ocp.at_tf(x[0])), _control(solution, u)


if __name__ == "__main__":
    work = {
        "climb": lambda: climbs([1]),
        "goddard": goddard,
        "sweep": lambda: climbs(models.ALPHAS),
    }
    if sys.argv[1] == "point":
        models.one_more_point(climbs, 50)  # all 1,000 would take minutes
    else:
        models.measure(sys.argv[1], work[sys.argv[1]])
