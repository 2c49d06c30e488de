"""One draw from one seed.

Each feature is a step from a draw to a richer one. Later steps use what earlier ones declared, and
what none of them uses stays declared but unused. Every control, unknown and free initial state has
a square in the cost, so for fixed times there is one optimum.
"""

from dataclasses import replace
from itertools import product
from random import Random

from .draws import (
    Cost,
    Draw,
    Event,
    Integral,
    Parameter,
    Relation,
    Sample,
    State,
    Table,
    Variable,
    evaluate,
    names_in,
)
from .meaning import Case, Infeasible
from .program import COARSE, on_mesh

SHARES = {
    "solve": 36,
    "collocate": 12,
    "shoot": 12,
    "save and load": 8,
    "scenario": 10,
    "short sweep": 9,
    "long sweep": 3,
    "follow": 6,
    "map": 2,
    "workers": 2,
}
AWKWARD = (
    *("u_max", "u_min", "k_min", "k_max", "x_max", "x_min", "arc", "time", "status", "free"),
    *("sample 1", "integral 1", "initial x", "at(0.5)", "p (1)"),
)


def way_of(seed: int) -> str:
    """Without the cost of the whole draw."""
    return _way(Random(seed))


def _way(rng: Random) -> str:
    return rng.choices(list(SHARES), list(SHARES.values()))[0]


def draw_of(seed: int) -> Draw:
    rng = Random(seed)
    way = _way(rng)
    while True:
        draw = replace(_plant(rng), way=way, varied=rng.choice("aab"))
        for feature in FEATURES:
            draw = feature(rng, draw)
        if _has_room(draw):
            return draw


def _has_room(draw: Draw) -> bool:
    """Feasible with room to spare, and at a modest cost, across the parameters' ranges."""
    a, b = draw.parameters
    times = draw.window or (None, None)
    corners = [*product((a.low, a.high), zip((b.low, b.high), times, strict=True))]
    try:
        return all(
            on_mesh(Case(draw, {"a": at, "b": value}, t), COARSE, room=0.02)[0] < 100
            for at, (value, t) in [(a.value, (b.value, times[0])), *corners]
        )
    except Infeasible:
        return False


# Parts of expressions


def _number(rng: Random, low: float = -1, high: float = 1) -> float:
    return round(rng.uniform(low, high), 1)


def _value(rng: Random) -> str:
    return "b" if rng.random() < 0.2 else str(_number(rng))


def _time(rng: Random, low: float, high: float) -> str:
    """The parameter `a`, or a time on the lattice, which may be there only to within rounding."""
    if rng.random() < 0.3:
        return "a"
    tenths = 2 * rng.randint(round(5 * low), round(5 * high))
    sums = [(k / 10, (tenths - k) / 10) for k in range(1, 20)]
    inexact = [f"{p} + {q}" for p, q in sums if p + q != tenths / 10]
    return rng.choice(inexact[:3]) if inexact and rng.random() < 0.25 else str(tenths / 10)


def _horizon(draw: Draw) -> float:
    """The least final time."""
    if draw.final_time is None:
        return draw.window[0]
    return evaluate(draw.final_time, {"a": draw.parameters[0].low})


def _signal(rng: Random, draw: Draw, kinds=("step", "linear", "cubic"), events=False) -> str:
    """A function of time, of about unit size. A seam or an event counts as a step."""
    options = [a.call for a in draw.tables if a.kind in kinds and "t" in names_in(a.argument)]
    if "step" in kinds:
        options += [seam.name for seam in draw.seams if "t" in names_in(seam.left)]
        options += [event.name for event in draw.events if events]
    return rng.choice(options) if options and rng.random() < 0.8 else _value(rng)


def _state(rng: Random, draw: Draw) -> str:
    return rng.choice(draw.states).name


def _changed(items: tuple, item, **changes) -> tuple:
    return tuple(replace(other, **changes) if other is item else other for other in items)


def _plus(cost: Cost, square: tuple[str, str] | None = None, affine: str | None = None) -> Cost:
    squares = (*cost.squares, square) if square else cost.squares
    return Cost(squares, f"{cost.affine} + {affine}" if affine else cost.affine)


def _table(rng: Random, name: str, knots: list[float], argument: str) -> Table:
    kind = rng.choice(["step", "step", "linear", "cubic"][: 4 if len(knots) > 3 else 3])
    x = tuple(sorted(round(knot, 9) for knot in knots))
    return Table(name, kind, x, tuple(_number(rng) for _ in x), argument, rng.random() < 0.15)


def _use_at_the_end(rng: Random, draw: Draw, name: str) -> Draw:
    """Put a sample or an integral in the cost, in an end condition, or nowhere."""
    target = _signal(rng, draw)
    match rng.choice(["square", "square", "affine", "condition", "condition", "unused"]):
        case "square":
            return replace(draw, terminal=_plus(draw.terminal, ("2", f"{name} - {target}")))
        case "affine":
            return replace(draw, terminal=_plus(draw.terminal, affine=f"{target} * {name}"))
        case "condition":
            end = Relation(f"on_{name}", name, rng.choice(["==", "<=", ">="]), target)
            return replace(draw, ends=(*draw.ends, end))
    return draw


# The features


def _plant(rng: Random) -> Draw:
    rates = rng.choice(
        [["u"], ["u"], ["u - x"], ["y", "u"], ["y", "u - x"], ["u", "w + x"], ["y", "u", "w - z"]]
    )
    states = tuple(State(name, rate, _value(rng)) for name, rate in zip("xyz", rates, strict=False))
    controls = tuple(Variable(u) for u in "uw" if any(u in rate for rate in rates))
    a, b = rng.choice([0.4, 0.6]), _number(rng, -0.5, 0.5)
    return Draw(
        states,
        controls,
        Cost(affine="1"),
        final_time=rng.choice(["1", "1", "1.2", "0.1 + 0.7", "a + 0.6"]),
        parameters=(
            Parameter("a", a, round(a - 0.2, 1), round(a + 0.2, 1)),
            Parameter("b", b, round(b - 0.4, 1), round(b + 0.4, 1)),
        ),
    )


def _free_final_time(rng: Random, draw: Draw) -> Draw:
    return replace(draw, final_time=None, window=(0.8, 1.6)) if rng.random() < 0.12 else draw


def _tables_in_time(rng: Random, draw: Draw) -> Draw:
    tables = []
    for name in "pq"[: rng.choice([0, 1, 1, 2])]:
        argument = rng.choice(["t", "t", "t", "t - a", "2 * t + 0.1", "1 - t"])
        times = {rng.choice([-0.2, 0]), rng.choice([1, 1.2, 1.6])}
        times |= set(rng.sample([0.2, 0.4, 0.6, 0.8, 1], rng.randint(1, 3)))
        knots = [evaluate(argument, draw.values | {"t": t}) for t in sorted(times)]
        tables.append(_table(rng, name, knots, argument))
    return replace(draw, tables=tuple(tables))


def _seam_in_time(rng: Random, draw: Draw) -> Draw:
    seam = Relation("s", "t", rng.choice([">=", "<="]), _time(rng, 0, 1.2))
    return replace(draw, seams=(seam,)) if rng.random() < 0.35 else draw


def _events(rng: Random, draw: Draw) -> Draw:
    times = [_time(rng, 0.2, 0.8) for _ in range(rng.choice([0, 0, 0, 1, 1, 2]))]
    times.sort(key=lambda text: evaluate(text, draw.values))
    if len(times) == 2 and rng.random() < 0.4:
        times[1] = times[0]
    if len(times) == 1 and not draw.window and rng.random() < 0.3:
        times, draw = [None], replace(draw, window=(0.1, round(_horizon(draw) - 0.1, 1)))
    events = []
    for k, time in enumerate(times, 1):
        x = _state(rng, draw)
        jump = rng.choice([x, f"0.5 * {x}"]) + f" + 0.5 * {_signal(rng, draw)}"
        events.append(Event(f"e{k}", time, ((x, jump),) if rng.random() < 0.8 else ()))
    return replace(draw, events=tuple(events))


def _rates_and_running_cost(rng: Random, draw: Draw) -> Draw:
    def signal() -> str:
        return _signal(rng, draw, events=True)

    for x in draw.states:
        if rng.random() < 0.5:
            term = rng.choice([signal(), signal(), f"0.5 * {signal()} * {x.name}"])
            draw = replace(draw, states=_changed(draw.states, x, rate=f"{x.rate} + {term}"))
    running = draw.running
    for u in draw.controls:
        weight = rng.choice(["1", "0.5", f"1 + 0.5 * ({signal()})**2"])
        running = _plus(running, (weight, rng.choice([u.name, f"{u.name} - {signal()}"])))
    if rng.random() < 0.4:
        running = _plus(running, ("2", f"{_state(rng, draw)} - {signal()}"))
    return replace(draw, running=running)


def _ends(rng: Random, draw: Draw) -> Draw:
    for x in draw.states:
        if rng.random() < 0.35:
            draw = replace(draw, states=_changed(draw.states, x, final=_value(rng)))
        elif rng.random() < 0.8:
            draw = _use_at_the_end(rng, draw, x.name)
    if rng.random() < 0.15:
        x = rng.choice(draw.states)
        draw = replace(
            draw,
            states=_changed(draw.states, x, initial=None),
            samples=(Sample("m0", rng.choice(["initial", "0"]), x.name),),
            terminal=_plus(draw.terminal, ("1", f"m0 - {_value(rng)}")),
        )
    return draw


def _reading_a_fixed_end(rng: Random, draw: Draw) -> Draw:
    fixed = [x for x in draw.states if x.final]
    if not fixed or rng.random() > 0.3:
        return draw
    x = rng.choice(fixed)
    level = evaluate(x.final, draw.values) + rng.choice([0, 0, 0.2])
    if rng.random() < 0.5:
        seam = Relation("g", x.name, rng.choice([">=", "<="]), str(round(level, 1)))
        return replace(draw, seams=(*draw.seams, seam), terminal=_plus(draw.terminal, affine="g"))
    table = _table(rng, "r", [level - 3, level, level + 1, level + 3], x.name)
    terminal = _plus(draw.terminal, affine=table.call)
    return replace(draw, tables=(*draw.tables, table), terminal=terminal)


def _samples(rng: Random, draw: Draw) -> Draw:
    for k in range(1, 1 + rng.choice([0, 0, 1, 1, 2])):
        when = _time(rng, 0, _horizon(draw))
        if draw.events and rng.random() < 0.5:
            event = rng.choice(draw.events)
            when = rng.choice([event.name, event.time or when])
        value = _state(rng, draw) + rng.choice(["", f" - {_signal(rng, draw)}"])
        draw = replace(draw, samples=(*draw.samples, Sample(f"m{k}", when, value)))
        draw = _use_at_the_end(rng, draw, f"m{k}")
    return draw


def _integral(rng: Random, draw: Draw) -> Draw:
    if rng.random() > 0.3:
        return draw
    of = rng.choice(draw.states + draw.controls).name
    integrand = rng.choice([of, f"{of} * (2 + {_signal(rng, draw, events=True)})"])
    return _use_at_the_end(rng, replace(draw, integrals=(Integral("i1", integrand),)), "i1")


def _control_bounds(rng: Random, draw: Draw) -> Draw:
    def bound(sign: int) -> str | None:
        size = sign * _number(rng, 0.5, 1.5)
        stepped = f"{size} + 0.3 * {_signal(rng, draw, ['step'], events=True)}"
        return rng.choice([None, str(size), stepped])

    bounded = [Variable(u.name, bound(-1), bound(1)) for u in draw.controls]
    return replace(draw, controls=tuple(bounded)) if rng.random() < 0.45 else draw


def _unknown(rng: Random, draw: Draw) -> Draw:
    if rng.random() > 0.3:
        return draw
    k = Variable("k", rng.choice([None, "0", "-0.5"]), rng.choice([None, "0.5", "1 + b"]))
    x, u = rng.choice(draw.states), rng.choice(draw.controls)
    match rng.choice(["rate", "bound", "initial", "final", "unused"]):
        case "rate":
            draw = replace(draw, states=_changed(draw.states, x, rate=f"{x.rate} + k"))
        case "bound":
            draw = replace(draw, controls=_changed(draw.controls, u, max="k"))
        case "initial":
            draw = replace(draw, states=_changed(draw.states, x, initial="k"))
        case "final" if not x.final:
            draw = replace(draw, states=_changed(draw.states, x, final="k"))
        case "unused":
            return replace(draw, unknowns=(k,))
    return replace(draw, unknowns=(k,), terminal=_plus(draw.terminal, ("1", f"k - {_value(rng)}")))


def _limits(rng: Random, draw: Draw) -> Draw:
    x, u = rng.choice(draw.states), rng.choice(draw.controls).name
    sense, sign = rng.choice([("<=", 1), (">=", -1)])
    # Left open by the documents: whether a limit holds between two jumps at one time, and which
    # side of a step it takes at a jump. So neither is drawn.
    jumps = sum(x.name in dict(event.set) for event in draw.events)
    kinds = ("linear", "cubic") if jumps else ("step", "linear", "cubic")
    level = f"{sign * _number(rng, 0.1, 0.8)} + 0.3 * {_signal(rng, draw, kinds)}"
    match rng.choice(["bound", "state", "mixed", "control", *["none"] * 5]):
        case "bound" if jumps < 2:
            side = {"max" if sign > 0 else "min": level}
            return replace(draw, states=_changed(draw.states, x, **side))
        case "state" if jumps < 2:
            return replace(draw, limits=(Relation("wall", x.name, sense, level),))
        case "mixed":
            return replace(draw, limits=(Relation("load", f"{u} + 0.5 * {x.name}", sense, level),))
        case "control":
            return replace(draw, limits=(Relation("cap", u, sense, level),))
    return draw


def _manner(rng: Random, draw: Draw) -> Draw:
    in_python = draw.way != "scenario"  # a scenario has no vectors, and only identifiers as names
    named = draw.states + draw.controls + draw.unknowns + draw.parameters + draw.tables
    named += draw.seams + draw.events + 3 * draw.limits + draw.ends
    pool = [name for name in AWKWARD if in_python or name.isidentifier()]
    count = rng.choice([0, 0, 1, 2, 3])
    names = {rng.choice(named).name: awkward for awkward in rng.sample(pool, count)}
    # The likeliest clash: a limit that is named like a bound.
    if (
        draw.limits
        and rng.random() < 0.3
        and (name := rng.choice(AWKWARD[:4])) not in names.values()
    ):
        names[draw.limits[0].name] = name
    return replace(
        draw,
        names=tuple(names.items()),
        vectors=in_python and rng.random() < 0.25,
        maximize=rng.random() < 0.2,
        running_as_integral=rng.random() < 0.12,
    )


FEATURES = (
    _free_final_time,
    _tables_in_time,
    _seam_in_time,
    _events,
    _rates_and_running_cost,
    _ends,
    _reading_a_fixed_end,
    _samples,
    _integral,
    _control_bounds,
    _unknown,
    _limits,
    _manner,
)
