"""Large, long and hopeless problems. `sizes.py KIND SIZE` solves one, and prints a line of JSON."""

import importlib
import json
import resource
import sys
import time
from pathlib import Path

import casadi as ca
import numpy as np

import ocp


def rod(states: int) -> ocp.Problem:
    """A rod that is heated at one end, in finite differences: linear, coupled and stiff."""
    problem = ocp.Problem()
    y = [problem.state(f"y{k}", initial=0) for k in range(states)]
    u = problem.control("u", min=0, max=2)
    padded, conduction = [u, *y, y[-1]], (states + 1) ** 2
    problem.dynamics(
        **{f"y{k}": conduction * (padded[k] - 2 * y[k] + padded[k + 2]) for k in range(states)}
    )
    problem.time(final=1)
    problem.minimize(running=ca.sumsqr(ca.vertcat(*y) - 1) / (states + 1) + u**2 / 100)
    return problem


def lags(states: int) -> ocp.Problem:
    """An integrator that drives a chain of first-order lags."""
    problem = ocp.Problem()
    y = [problem.state(f"y{k}", initial=0, final="free" if k else 1) for k in range(states)]
    u = problem.control("u")
    problem.dynamics(y0=u, **{f"y{k}": y[k - 1] - y[k] for k in range(1, states)})
    problem.time(final=1)
    problem.minimize(running=u**2)
    return problem


def horizon(final: int) -> ocp.Problem:
    """Van der Pol's oscillator, made to track a sine."""
    problem = ocp.Problem()
    x, v = problem.state("x", initial=1), problem.state("v", initial=0)
    u = problem.control("u", min=-5, max=5)
    problem.dynamics(x=v, v=(1 - x**2) * v - x + u)
    problem.time(final=final)
    problem.minimize(running=(x - ca.sin(problem.t)) ** 2 + u**2)
    return problem


def switches(count: int) -> ocp.Problem:
    """A harmonic oscillator brought to rest in the least time. Each bang takes 2 off its swing."""
    problem = ocp.Problem()
    x = problem.state("x", initial=2 * count - 0.7, final=0)
    v, u = problem.state("v", initial=0, final=0), problem.control("u", min=-1, max=1)
    problem.dynamics(x=v, v=u - x)
    problem.time(final="free", guess=3.2 * count)
    problem.minimize(terminal=problem.t)
    return problem


def battery(hours: int) -> ocp.Problem:
    """A store that buys and sells at seeded hourly prices."""
    problem, hour = ocp.Problem(), np.arange(hours)
    noise = np.random.default_rng(0).normal(0, 8, hours)
    prices = (55 + 20 * np.sin(np.pi * hour / 6) + 10 * np.sin(np.pi * hour / 12) + noise).round(2)
    price = problem.table("price", hour, prices, kind="step")
    problem.state("E", initial=0, min=0, max=366.2)
    bought, sold = problem.control("c", min=0, max=50), problem.control("d", min=0, max=36.6)
    problem.dynamics(E=0.9 * bought - sold)
    problem.time(final=hours)
    problem.maximize(running=price(problem.t) * (sold - bought))
    return problem


def unreachable(_: int) -> ocp.Problem:
    """Goddard's rocket, asked to end heavier than it starts."""
    problem = ocp.Problem()
    r, v = problem.state("r", initial=1), problem.state("v", initial=0)
    m, u = problem.state("m", initial=1, final=1.2), problem.control("u", min=0, max=1)
    drag = 310 * v**2 * ca.exp(-500 * (r - 1))
    problem.dynamics(r=v, v=(3.5 * u - drag) / m - 1 / r**2, m=-7 * u)
    problem.time(final="free", guess=0.2)
    problem.maximize(terminal=r)
    return problem


def unbounded(_: int) -> ocp.Problem:
    """A cart that is to go as far as it can, in any time."""
    problem = ocp.Problem()
    x, v = problem.state("x", initial=0), problem.state("v", initial=0)
    problem.dynamics(x=v, v=problem.control("u", min=-1, max=1))
    problem.time(final="free", guess=1)
    problem.maximize(terminal=x)
    return problem


KINDS = {
    kind.__name__: kind for kind in (rod, lags, horizon, switches, battery, unreachable, unbounded)
}

if __name__ == "__main__":
    solve, run = ocp.solve, ocp.run  # imports are not timed
    if sys.argv[1] == "file" and "openap:" in Path(sys.argv[2]).read_text():
        importlib.import_module("openap")
    started = time.perf_counter()
    try:
        if sys.argv[1] == "file":
            status = run(sys.argv[2]).solutions[0].status
        else:
            status = solve(KINDS[sys.argv[1]](int(sys.argv[2]))).status
    except ocp.InputError:
        status = "refused"
    except ocp.SolveError:
        status = "failed"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"status": status, "seconds": time.perf_counter() - started, "MB": peak}))
