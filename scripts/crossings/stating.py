"""A draw as an `ocp.Problem` or a scenario, and a `Solution` in the draw's own terms."""

import re
from pathlib import Path

import casadi as ca

import ocp

from .draws import Draw, Relation, Table, evaluate
from .flight import Answer

FREE_TIME = "t_free"  # stands for the free time, in the conditions that keep it in its window


def _table_options(table: Table, folder: Path) -> dict:
    if not table.in_file:
        return {"x": list(table.x), "y": list(table.y), "kind": table.kind}
    path = folder / f"{table.name}.csv"
    rows = [f"{y},{x}\n" for x, y in zip(table.x, table.y, strict=True)]
    path.write_text("".join(["level,hour\n", *rows]))
    return {"x": "hour", "y": "level", "kind": table.kind, "file": str(path)}


def _ends(draw: Draw) -> tuple[Relation, ...]:
    if not draw.window:
        return draw.ends
    early, late = map(str, draw.window)
    return (
        *draw.ends,
        Relation("early", FREE_TIME, ">=", early),
        Relation("late", FREE_TIME, "<=", late),
    )


def _guess(draw: Draw, time: str | None) -> dict:
    return {"guess": round(sum(draw.window) / 2, 9)} if time is None else {}


def problem_of(draw: Draw, folder: Path) -> ocp.Problem:
    """Tables' files are written in `folder`."""
    problem, stated = ocp.Problem(), draw.stated
    scope = {"t": problem.t}

    def value(text: str | None, otherwise=None):
        return otherwise if text is None else evaluate(text, scope)

    def declare(method, variables, **defaults) -> None:
        options = {
            key: [value(getattr(v, key), default) for v in variables]
            for key, default in defaults.items()
        }
        if draw.vectors and variables:
            column = method(stated(variables[0].name), size=len(variables), **options)
            scope.update({v.name: column[k] for k, v in enumerate(variables)})
            return
        for k, v in enumerate(variables):
            scope[v.name] = method(
                stated(v.name), **{key: values[k] for key, values in options.items()}
            )

    def declare_seams(in_time: bool) -> None:
        for seam in draw.seams:
            if (seam.left == "t") == in_time:
                scope[seam.name] = problem.seam(stated(seam.name), value(seam.text))

    def state_name(name: str) -> str:
        index = [x.name for x in draw.states].index(name)
        return f"{stated(draw.states[0].name)}[{index}]" if draw.vectors else stated(name)

    for p in draw.parameters:
        scope[p.name] = problem.parameter(stated(p.name), p.value)
    for table in draw.tables:
        scope[table.name] = problem.table(stated(table.name), **_table_options(table, folder))
        value(table.call if "t" in table.argument else None)  # a call that nothing uses
    for k in draw.unknowns:
        scope[k.name] = problem.unknown(stated(k.name), min=value(k.min), max=value(k.max))
    declare_seams(in_time=True)
    declare(problem.state, draw.states, initial="free", final="free", min=None, max=None)
    declare_seams(in_time=False)
    scope[FREE_TIME] = problem.t
    for event in draw.events:
        jumps = {state_name(name): value(text) for name, text in event.set}
        scope[event.name] = problem.event(
            stated(event.name), time=value(event.time), set=jumps, **_guess(draw, event.time)
        )
        if event.time is None:
            scope[FREE_TIME] = problem.at(stated(event.name), problem.t)
    declare(problem.control, draw.controls, min=None, max=None)
    if draw.vectors:
        rates = ca.vertcat(*(value(x.rate) for x in draw.states))
        problem.dynamics(**{stated(draw.states[0].name): rates})
    else:
        problem.dynamics(**{stated(x.name): value(x.rate) for x in draw.states})
    for sample in draw.samples:
        if sample.when == "initial":
            scope[sample.name] = problem.initial(value(sample.value))
        else:
            scope[sample.name] = problem.at(value(sample.when), value(sample.value))
    for integral in draw.integrals:
        scope[integral.name] = problem.integral(value(integral.integrand))
    for limit in draw.limits:
        problem.constraint(stated(limit.name), value(limit.text))
    for end in _ends(draw):
        problem.end_condition(stated(end.name), value(end.text))
    problem.time(final=value(draw.final_time, "free"), **_guess(draw, draw.final_time))
    terminal, running = value(draw.terminal.text), value(draw.running.text)
    if draw.running_as_integral:
        terminal, running = terminal + problem.integral(running), 0
    if draw.maximize:
        problem.maximize(terminal=-terminal, running=-running)
    else:
        problem.minimize(terminal=terminal, running=running)
    return problem


def scenario_of(draw: Draw, folder: Path) -> dict:
    stated = draw.stated
    best = [event.name for event in draw.events if event.time is None]
    calls = {a.name: f"integral({a.integrand})" for a in draw.integrals}
    for a in draw.samples:
        calls[a.name] = f"initial({a.value})" if a.when == "initial" else f"at({a.when}, {a.value})"
    unused = dict(calls)  # each is also a definition that nothing uses
    calls[FREE_TIME] = f"at({best[0]}, t)" if best else "t"

    def text(short: str) -> str:
        whole = re.sub(r"\w+", lambda word: calls.get(word[0], word[0]), short)
        return re.sub(r"\w+", lambda word: stated(word[0]), whole)

    def fields(item, *keys: str) -> dict:
        return {key: text(value) for key in keys if (value := getattr(item, key)) is not None}

    def relations(items) -> dict:
        return {stated(term.name): text(term.text) for term in items}

    terminal, running = draw.terminal.text, draw.running.text
    if draw.running_as_integral:
        terminal, running = f"{terminal} + integral({running})", "0"
    sense, sign = ("maximize", "-") if draw.maximize else ("minimize", "")
    events = {
        stated(event.name): fields(event, "time")
        | _guess(draw, event.time)
        | {"set": {stated(name): text(new) for name, new in event.set}}
        for event in draw.events
    }
    problem = {
        "parameters": {stated(p.name): p.value for p in draw.parameters},
        "define": {name: text(call) for name, call in unused.items()},
        "tables": {stated(a.name): _table_options(a, folder) for a in draw.tables},
        "unknowns": {stated(k.name): fields(k, "min", "max") for k in draw.unknowns},
        "seams": relations(draw.seams),
        "events": events,
        "states": {
            stated(x.name): fields(x, "rate", "initial", "final", "min", "max") for x in draw.states
        },
        "controls": {stated(u.name): fields(u, "min", "max") for u in draw.controls},
        "constraints": relations(draw.limits),
        "end_conditions": relations(_ends(draw)),
        "time": {"final": text(draw.final_time or "free")} | _guess(draw, draw.final_time),
        sense: {"terminal": text(f"{sign}({terminal})"), "running": text(f"{sign}({running})")},
    }
    return {"problem": {key: part for key, part in problem.items() if part}}


def answer_of(draw: Draw, solution: ocp.Solution) -> Answer:
    sign = -1 if draw.maximize else 1
    slopes = solution.sensitivities
    return Answer(
        solution.status,
        sign * solution.objective,
        solution.times,
        solution.state,
        solution.control,
        (solution.error or 0.0) if solution.status == "approximate" else 0.0,
        solution.optimality,
        {k.name: solution.unknowns[draw.stated(k.name)] for k in draw.unknowns},
        {event.name: solution.events[draw.stated(event.name)] for event in draw.events},
        {p: sign * slopes[draw.stated(p)] for p in draw.values if draw.stated(p) in slopes},
    )
