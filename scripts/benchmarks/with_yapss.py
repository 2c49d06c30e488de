"""yapss, tuned: scaled, bounded, warm-started, and on meshes that keep its control smooth."""

import sys
from typing import Any

import models
import yapss
from yapss.math import exp


def _configure(problem: yapss.Problem, method: str, segments: int, points: int) -> None:
    problem.spectral_method = method
    mesh, bounds, options = problem.mesh.phase[0], problem.bounds.phase[0], problem.ipopt_options
    mesh.collocation_points, mesh.fraction = [points] * segments, [1 / segments] * segments
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    options.tol, options.print_level, options.sb = models.TOLERANCE, 0, "yes"


def _between(bound: Any, lower: Any, upper: Any) -> None:
    bound.lower, bound.upper = lower, upper


def _answer(solution: Any) -> models.Answer:
    return solution.objective, (solution.phase[0].time_c, solution.phase[0].control[0])


def climbs(alphas: list[float]) -> models.Answer:
    def cost(arg: Any) -> None:
        phase, alpha = arg.phase[0], arg.auxdata.alpha
        fuel = models.START[2] - phase.final_state[2]
        arg.objective = alpha * phase.final_time + (1 - alpha) * fuel

    def dynamics(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:], phase.path[:] = models.climb(*phase.state, *phase.control)

    problem = yapss.Problem(name="climb", nx=[3], nu=[1], nh=[2])
    problem.functions.objective, problem.functions.continuous = cost, dynamics
    _configure(problem, "lg", 100, 2)
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    _between(bounds.final_time, 100, 2000)
    _between(bounds.initial_state, models.START, models.START)
    _between(bounds.state, (0, 50, 6e4), (12000, 300, 7e4))
    _between(bounds.control, [0], [models.STEEPEST])
    bounds.final_state.lower[:2] = bounds.final_state.upper[:2] = models.END
    bounds.path.upper = models.VMO, models.MMO
    guess.time, guess.control = (0, 700), [(0.05, 0.05)]
    guess.state = list(zip(models.START, models.GUESSED_END, strict=True))
    scale.state = scale.dynamics = models.CLIMB_SCALES
    scale.control, scale.path, scale.time = [0.1], (180.0, 1.0), 700.0
    problem.scale.objective = 10.0
    for alpha in alphas:
        problem.auxdata.alpha = alpha
        problem.guess(solution := problem.solve())
    return _answer(solution)


def goddard() -> models.Answer:
    def cost(arg: Any) -> None:
        arg.objective = arg.phase[0].final_state[0]

    def dynamics(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:] = models.rocket(*phase.state, *phase.control, exp)

    problem = yapss.Problem(name="goddard", nx=[3], nu=[1])
    problem.functions.objective, problem.functions.continuous = cost, dynamics
    problem.sense = "maximize"
    _configure(problem, "lgr", 200, 3)
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    _between(bounds.final_time, 0.05, 1)
    _between(bounds.initial_state, (1, 0, 1), (1, 0, 1))
    _between(bounds.state, (0.999, -0.1, 0.5), (1.1, 0.1, 1.1))
    _between(bounds.control, [0], [1])
    bounds.final_state.lower[2] = bounds.final_state.upper[2] = 0.6
    guess.time, guess.control = (0, 0.2), [(0.6, 0)]
    guess.state = (1, 1.01), (0.05, 0.05), (1, 0.6)
    scale.state = scale.dynamics = models.ROCKET_SCALES
    scale.time, problem.scale.objective = 0.2, 1e-4
    return _answer(problem.solve())


if __name__ == "__main__":
    work = {
        "climb": lambda: climbs([1]),
        "goddard": goddard,
        "sweep": lambda: climbs(models.ALPHAS),
    }
    models.measure(sys.argv[1], work[sys.argv[1]])
