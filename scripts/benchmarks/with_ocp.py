"""This package, from the statement alone: no scales, no bounds on states, no guess for them."""

import sys

import casadi as ca
import models

from ocp import Problem, Solution, solve, sweep


def _climb() -> Problem:
    problem = Problem()
    ends = zip("hvm", models.START, (*models.END, "free"), strict=True)
    h, v, m = (problem.state(name, initial=a, final=b) for name, a, b in ends)
    u, alpha = problem.control("u", min=0, max=models.STEEPEST), problem.parameter("alpha", 1)
    rates, (cas, mach) = models.climb(h, v, m, u)
    problem.dynamics(**dict(zip("hvm", rates, strict=True)))
    problem.constraint("cas", cas <= models.VMO)
    problem.constraint("mach", mach <= models.MMO)
    problem.time(final="free", guess=700)
    problem.minimize(terminal=alpha * problem.t + (1 - alpha) * (models.START[2] - m))
    return problem


def _rocket() -> Problem:
    problem = Problem()
    r, v = problem.state("r", initial=1), problem.state("v", initial=0)
    m, u = problem.state("m", initial=1, final=0.6), problem.control("u", min=0, max=1)
    problem.dynamics(**dict(zip("rvm", models.rocket(r, v, m, u, ca.exp), strict=True)))
    problem.constraint("speed", v <= 0.1)
    problem.time(final="free", guess=0.2)
    problem.maximize(terminal=r)
    return problem


def _answer(*solutions: Solution) -> models.Answer:
    if any(solution.status != "extremal" for solution in solutions):
        raise SystemExit("a solution is not an extremal")
    return solutions[-1].objective, solutions[-1].times[1:-1]


def _swept(alphas: list[float]) -> models.Answer:
    return _answer(*sweep(_climb(), {"alpha": alphas}).solutions)


if __name__ == "__main__":
    starts = int(sys.argv[2]) if sys.argv[2:] else None
    work = {
        "climb": lambda: _answer(solve(_climb(), starts=starts)),
        "goddard": lambda: _answer(solve(_rocket(), starts=starts)),
        "sweep": lambda: _swept(models.ALPHAS),
    }
    if sys.argv[1] == "point":
        models.one_more_point(_swept, len(models.MANY_ALPHAS))
    else:
        models.measure(sys.argv[1], work[sys.argv[1]])
