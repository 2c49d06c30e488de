"""One seed, from its draw to its outcome."""

import time
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import ocp

from .clock import OutOfTime, clock
from .draws import Draw
from .generator import draw_of
from .judge import judge
from .stating import answer_of
from .ways import WAYS, Results

OUTCOMES = "extremal", "approximate", "failure", "out of time", "refused", "FALSE", "TRACEBACK"
WRONG = "FALSE", "TRACEBACK"


@dataclass(frozen=True)
class Trial:
    way: str
    outcome: str  # a study takes the worst of its judged points
    notes: tuple[str, ...] = ()  # the first says most
    omissions: int = 0  # of sensitivities that exist
    seconds: float = 0.0  # of this process's time


def trial(seed: int) -> Trial:
    began = time.process_time()
    return replace(attempt(draw_of(seed)), seconds=time.process_time() - began)


def attempt(draw: Draw) -> Trial:
    try:
        with TemporaryDirectory() as folder, clock():
            results = WAYS[draw.way](draw, Path(folder))
    except OutOfTime:
        return Trial(draw.way, "out of time")
    except ocp.InputError as error:
        return Trial(draw.way, "refused", (str(error),))
    except ocp.SolveError as error:
        return Trial(draw.way, "failure", (str(error),))
    except Exception as error:
        return _crash(draw, error)
    try:
        return _judged(draw, results)
    except Exception as error:  # an answer that cannot be read, or a fault of the judge
        return _crash(draw, error)


def _crash(draw: Draw, error: Exception) -> Trial:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    line = f"{type(error).__name__} in {Path(frame.filename).name}, {frame.name}: {error}"
    whole = "".join(traceback.format_exception(error))
    return Trial(draw.way, "TRACEBACK", (line.splitlines()[0], whole))


def _judged(draw: Draw, results: Results) -> Trial:
    faults, notes, outcomes, omissions = [], [], [], 0
    if results.stopped:
        outcomes.append("failure")
        notes.append(results.stopped)
    for values, solution in results.points:
        where = ", ".join(f"{name} = {value:.9g}" for name, value in values.items())
        if solution.status == "failed":
            outcomes.append("failure")
            notes.insert(0, f"{where}: {solution.reason}")
        else:
            outcomes.append(solution.status)
            notes.append(f"{where}: {solution}")
            verdict = judge(draw, values, answer_of(draw, solution))
            faults += [f"{fault} ({solution.status}; {where})" for fault in verdict.faults]
            omissions += len(verdict.omissions)
    faults += results.faults
    outcome = "FALSE" if faults else max(outcomes, key=OUTCOMES.index)
    return Trial(draw.way, outcome, (*faults, *notes), omissions)
