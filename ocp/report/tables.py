"""What goes in each table, in the units that the scenario used."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..flight.climb import VARIANTS, Climb
from ..flight.units import FOOT, Units
from ..result.solution import Solution, abridged
from ..scenario.reader import Scenario
from .formats import Column, Table
from .records import Record

TRAJECTORY_ROWS = 200


def units_of(scenario: Scenario) -> Units:
    return scenario.climb.units if scenario.climb else Units()


def fuel_units(units: Units) -> Units:
    """Fuel is too little for tonnes."""
    return Units({"mass": "lb" if units.of("mass") == "lb" else "kg"})


def measured(
    name: str, values: Sequence[Any], units: Units, kind: str, form: str | Callable[[Any], str]
) -> Column:
    size = units.size(kind)
    # Dividing by a unit leaves rounding, such as 249.99999999999997 kt.
    converted = [
        v if v is None or isinstance(v, str) else float(f"{v / size:.15g}") for v in values
    ]
    return Column(name, converted, units.of(kind), form)


def key_column(scenario: Scenario, key: str, values: Sequence[Any], form: str = ".6g") -> Column:
    return measured(key, values, units_of(scenario), scenario.kind(key), form)


def quantity(scenario: Scenario, records: Sequence[Record], name: str) -> Column:
    """One of the quantities of a record."""
    units, values = units_of(scenario), [record.get(name) for record in records]
    match name:
        case "time":
            unit = "s" if scenario.climb else ""
            return Column(
                name if unit else "final time",
                [r["times"][-1] if r["times"] else None for r in records],
                unit,
                ".1f" if unit else ".9g",
            )
        case "structure":
            return Column(name, [" ".join(value or ()) for value in values])
        case "schedule":
            return Column(name, [schedule_text(record, units) for record in records])
        case "fuel":
            return measured(name, values, fuel_units(units), "mass", ".1f")
        case "cas" | "cas_below_fl100":
            return measured(
                name.replace("cas", "CAS").replace("_below_fl", " below FL"),
                values,
                units,
                "speed",
                ".1f",
            )
        case "mach":
            return Column("Mach", values, form=".4f")
        case "crossover":
            return measured(
                name, values, units, "altitude", ".2f" if units.of("altitude") == "km" else ".0f"
            )
        case "distance":
            return measured(name, values, units, "distance", ".1f")
        case "above_optimum":
            return _above_optimum(records, units)
        case "error":
            return Column(name, values, form=".1g")
    return Column(name.replace("_", " "), values, form=".6f" if name == "mean_throttle" else ".10g")


def _above_optimum(records: Sequence[Record], units: Units) -> Column:
    """In fuel, with time priced at the cost index. If only time counts there is no such price."""
    pairs = [(record.get("above_optimum"), record["parameters"]["alpha"]) for record in records]
    if all(alpha == 1 for _, alpha in pairs):
        return Column("above optimum", [excess for excess, _ in pairs], "s", ".2f")
    values = [
        None if excess is None or alpha == 1 else excess / (1 - alpha) for excess, alpha in pairs
    ]
    return measured("above optimum", values, fuel_units(units), "mass", ".2f")


def schedule_text(record: Record, units: Units) -> str | None:
    """As pilots write it: 250/290/.78."""
    if "cas" not in record:
        return None
    form = ".1f" if units.of("speed") == "m/s" else ".0f"
    speeds = [
        format(record[key] / units.size("speed"), form)
        for key in ("cas_below_fl100", "cas")
        if key in record
    ]
    return "/".join([*speeds, f"{record['mach']:.3f}".removeprefix("0").removesuffix("0")])


def _columns(scenario: Scenario, records: Sequence[Record], names: str) -> Table:
    columns = (quantity(scenario, records, name) for name in names.split())
    return [column for column in columns if any(value not in (None, "") for value in column.values)]


def comparison(scenario: Scenario, records: Sequence[Record]) -> Table:
    """One row for each procedure of one solve."""
    if not scenario.climb:
        return _columns(scenario, records, "procedure status objective error time")
    excess = " above_optimum" * (len(records) > 1)
    return _columns(
        scenario,
        records,
        f"procedure status schedule crossover time fuel distance{excess} mean_throttle",
    )


def tidy(scenario: Scenario, records: Sequence[Record]) -> Table:
    """One row for each point and procedure, with the same columns whatever the results."""
    keys = [
        key_column(scenario, key, [r["parameters"][key] for r in records])
        for key in scenario.study.axes
    ]
    names = "procedure status objective time"
    if climb := scenario.climb:
        if {"cas_mach", "schedule"} & {*scenario.procedures}:
            names += (
                " schedule"
                + " cas_below_fl100" * ("limits.cas_below_fl100" in climb.given)
                + " cas mach crossover"
            )
        names += (
            " fuel distance"
            + " above_optimum" * (len(scenario.procedures) > 1)
            + " mean_throttle" * ("throttle" in scenario.procedures)
        )
        states = []
    else:
        known: dict[str, float] = next(
            (record["final_state"] for record in records if record["final_state"]), {}
        )
        states = [
            Column(f"final {name}", [r["final_state"].get(name) for r in records]) for name in known
        ]
    results = [
        quantity(scenario, records, name) for name in f"{names} error structure reason".split()
    ]
    return [*keys, *results[:-3], *states, *results[-3:]]


def counts_to_a_distance(scenario: Scenario, procedure: str) -> bool:
    """Then fuel and time to the top of climb do not tell how a procedure compares."""
    return bool(scenario.climb and "distance" in scenario.climb.given) and "optimal" in {
        *scenario.procedures
    } - {procedure}


def side_by_side(scenario: Scenario, records: Sequence[Record]) -> Table:
    """One row for each point of a sweep, with a group of columns for each procedure."""
    count = len(scenario.procedures)
    table = [
        key_column(
            scenario,
            key,
            [r["parameters"][key] for r in records[::count]],
            ".3f" if key == "alpha" else ".6g",
        )
        for key in scenario.study.axes
    ]
    for k, procedure in enumerate(scenario.procedures):
        own = records[k::count]
        names = "cas mach fuel time" if scenario.climb else "objective error time"
        if scenario.climb and (
            procedure in ("direct", *VARIANTS) or counts_to_a_distance(scenario, procedure)
        ):
            names += " above_optimum mean_throttle"
        if count == 1:
            names += " structure"
        if any(
            record["status"] == "failed"
            or (procedure == "optimal" and record["status"] != "extremal")
            for record in own
        ):
            names += " status"
        table += [
            Column(c.name, c.values, c.unit, c.form, procedure if count > 1 else "")
            for c in _columns(scenario, own, names)
        ]
    return table


def arcs(solution: Solution) -> Table:
    times = solution.times
    return [
        Column("arc", solution.structure),
        Column("from", times[:-1], form=".10g"),
        Column("to", times[1:], form=".10g"),
    ]


def checks(solution: Solution) -> Table:
    found = solution.checks
    return [
        Column("check", list(found)),
        Column("margin", [check.margin for check in found.values()], form="+.1e"),
        Column(
            "must be", [f">= -{c.tolerance:.0e}" if c.tolerance else "> 0" for c in found.values()]
        ),
        Column("result", ["ok" if check.passed else "FAILED" for check in found.values()]),
    ]


def changes(scenario: Scenario, found: Sequence[Record]) -> Table:
    keys = [
        key_column(scenario, key, [c["parameters"][key] for c in found], ".10g")
        for key in found[0]["parameters"]
    ]
    return [
        *keys,
        *(Column(side, [abridged(tuple(c[side])) for c in found]) for side in ("before", "after")),
    ]


def reference_line(scenario: Scenario, records: Sequence[Record]) -> str:
    """How a sweep differs from published values, in units of their last printed digit."""
    reference, count = scenario.reference, len(scenario.procedures)
    assert reference
    (key,) = scenario.study.axes
    gaps = []
    for k, name in enumerate(reference.columns):
        procedure, what = name.split(".")
        own = records[scenario.procedures.index(procedure) :: count]
        at = key_column(scenario, key, [record["parameters"][key] for record in own], ".3g").cells
        for value, row, where in zip(
            quantity(scenario, own, what).values, reference.rows, at, strict=True
        ):
            mantissa, _, exponent = row[k].lower().partition("e")
            digit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
            gap = np.inf if value is None else abs(value - float(row[k])) / digit
            gaps.append(
                (
                    gap,
                    f"{name} at {key} = {where}: "
                    f"{'no value' if value is None else format(value, '.6g')} against {row[k]}",
                )
            )
    worst, where = max(gaps)
    close = sum(gap <= 0.6 for gap, _ in gaps)
    return (
        f"Against {reference.source}: {close} of {len(gaps)} values are within 0.6 of the last "
        f"printed digit. The largest difference is {worst:.1f} of that digit ({where})."
    )


def trajectory(solution: Solution, climb: Climb | None) -> Table:
    """Evenly spread times, and both sides of each junction."""
    path = solution._path()
    t = np.unique([*np.linspace(path.times[0], path.times[-1], TRAJECTORY_ROWS + 1), *path.times])
    # The row before a junction shows the old arc at that same time.
    at = np.sort([*t, *np.nextafter(path.times[1:-1], -np.inf)])
    arc = np.minimum(np.searchsorted(path.times, at, "right"), len(path.arcs)) - 1
    table = [
        Column("t", np.sort([*t, *path.times[1:-1]]).tolist(), path.units.get("t", "")),
        Column("arc", [path.arcs[k].name for k in arc]),
    ]
    shown = {"costate": "costate of {}", "switching": "switching function of {}"}
    if climb:
        table += climb_columns(climb, solution, at)
    else:
        shown = {
            "state": "{}",
            "control": "{}",
            **shown,
            "constraint": "constraint {}",
            "multiplier": "multiplier of {}",
        }
    for name, title in shown.items():
        if name in path.curves:
            for component, values in zip(path.names[name], path.curves[name](at).T, strict=True):
                table.append(
                    Column(
                        title.format(component),
                        values.tolist(),
                        path.units.get(component, "") if title == "{}" else "",
                    )
                )
    return table


def climb_columns(climb: Climb, solution: Solution, t: Any) -> Table:
    path, units, engine = solution._path(), climb.units, climb.aircraft.engine
    known = dict(
        zip(
            [*path.names["state"], *path.names["control"]],
            [*solution.state(t), *solution.control(t)],
            strict=True,
        )
    )
    h, v, angle = known["h"], known["v"], known.get("u", known.get("gamma"))
    air = climb.air(h)
    thrust = engine.thrust(h, v, air) * known.get("throttle", 1.0)
    rate = path.curves["state"].derivative()(t)[:, 0]
    flown = path.curves["state"].integral()(t)[:, 1] - climb.given.get("headwind", 0.0) * t
    in_feet, fuel = units.of("altitude") in ("ft", "FL"), fuel_units(units)
    return [
        measured("altitude", h.tolist(), units, "altitude", ""),
        measured("distance", flown.tolist(), units, "distance", ""),
        measured("TAS", v.tolist(), units, "speed", ""),
        measured("CAS", air.cas(v).tolist(), units, "speed", ""),
        Column("Mach", (v / air.sound).tolist()),
        measured("mass", known["m"].tolist(), units, "mass", ""),
        measured("path angle", np.asarray(angle).tolist(), units, "angle", ""),
        Column(
            "rate of climb",
            (rate * (60 / FOOT if in_feet else 1)).tolist(),
            "ft/min" if in_feet else "m/s",
        ),
        Column("thrust", thrust.tolist(), "N"),
        Column(
            "fuel flow",
            (engine.fuel_flow(thrust, v) * 60 / fuel.size("mass")).tolist(),
            f"{fuel.of('mass')}/min",
        ),
        *(Column(name, known[name].tolist()) for name in ("cl", "throttle") if name in known),
    ]
