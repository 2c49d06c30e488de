"""What is wrong or ambiguous exits 2, with the file, the line, the key and a remedy."""

import json
import math
import tracemalloc

import casadi as ca
import jsonschema
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CART, DUMMIES, PAPER, SCENARIOS, edited, scenario_of

import ocp
from ocp.flight.inputs.aircraft_keys import AircraftKeys
from ocp.runs.reader import read_scenario
from ocp.runs.schema import ScenarioKeys, json_schema
from ocp.scenario.expressions import read_expression
from ocp.scenario.quantities import read_quantity
from ocp.scenario.units import SIZES

PROBLEM = scenario_of(CART)
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 8)}]\n" for k in range(1, 12)
)
FAULTS = {
    "4: climb.start.altitdue: unknown key 'altitdue'; did you mean 'altitude'": edited(
        PAPER, "{altitude: 3", "{altitdue: 3"
    ),
    "7: swep: unknown key 'swep'; did you mean 'sweep'": PAPER + "swep: {alpha: [1]}",
    "7: climb.alpha: this key is repeated, from line 6": PAPER + "  alpha: 0",
    "5: climb.end.tas: '191' has no unit; write it as in 250 kt": edited(PAPER, "191 m/s", "191"),
    "5: climb.end.altitude: '9144' has no unit": edited(PAPER, "9144 m", "9144"),
    "4: climb.start.mass: '69,000 kg' has a comma": edited(PAPER, "69000 kg", "69,000 kg"),
    "4: climb.start.mass: in '69.000 kg' the point could mark": edited(
        PAPER, "69000 kg", "69.000 kg"
    ),
    "6: climb.alpha: '0,5' has a comma": edited(PAPER, "alpha: 1", "alpha: 0,5"),
    "7: sweep.alpha.0: '0,5' has a comma": PAPER + "sweep: {alpha: [0,5, 1]}",
    "7: sweep.start.mass.0: '69,000 kg' has a comma": PAPER + "sweep: {start.mass: [69,000 kg]}",
    "5: climb.end.tas: '191 kg' is a mass, the wrong kind": edited(PAPER, "191 m/s", "191 kg"),
    "5: climb.end.tas: '191 furlongs' has an unknown unit": edited(
        PAPER, "191 m/s", "191 furlongs"
    ),
    "6: climb.alpha: '.nan' is not a finite number": edited(PAPER, "alpha: 1", "alpha: .nan"),
    "6: climb.alpha: 2 is out of range": edited(PAPER, "alpha: 1", "alpha: 2"),
    "7: climb.cost_index: both alpha and cost_index": PAPER + "  cost_index: 30 kg/min",
    "7: climb.cost_index: both alpha and": PAPER + "sweep: {cost_index: [30 kg/min]}",
    "5: climb.end.mach: both tas and mach": edited(PAPER, "191 m/s", "191 m/s, mach: 0.7"),
    "2: climb: give one of alpha, cost_index": edited(PAPER, "  alpha: 1\n", ""),
    "7: climb.headwind: this has no value": PAPER + "  headwind:",
    "1: the file is empty": "# nothing\n",
    "5: climb.end.tas: this is not valid YAML": PAPER[: PAPER.index("191") + 2],
    "2: climb.end: this is missing": PAPER[: PAPER.index("  end")],
    "exactly one of problem, climb and descent": PAPER + PROBLEM,
    "8: follow: there is already a sweep": PAPER
    + "sweep: {alpha: [1]}\nfollow: {alpha: {from: 0, to: 1}}",
    "7: sweep.start.mas: unknown key 'start.mas'; did you mean 'start.mass'": PAPER
    + "sweep: {start.mas: [1 t]}",
    "7: sweep.start.mass.1: '70' has no unit": PAPER + "sweep: {start.mass: [60 t, 70]}",
    "7: procedures.0: there is no schedule to fly": PAPER + "procedures: [schedule]",
    "7: procedures.0: unknown procedure 'optimum'": PAPER + "procedures: [optimum]",
    "3: climb.aircraft: cannot read": edited(PAPER, "medium-haul", "absent.OPF"),
    "3: problem.states.x.rate: unknown name 'vv'; did you mean 'v'": edited(
        PROBLEM, "rate: v", "rate: vv"
    ),
    "3: problem.states.x.rate: this is missing": edited(PROBLEM, ", rate: v", ""),
    "3: problem.states.x.rate: '2v' is not a whole expression": edited(
        PROBLEM, "rate: v", "rate: 2v"
    ),
    "and leave out units": edited(PROBLEM, "initial: -1", "initial: -1 m"),
    "6: problem.time.final:free: a colon ends a key only before a space": edited(
        PROBLEM, "final: free", "final:free"
    ),
    "7: problem.minimize: expected keys with values, as in {key: value}; the keys here are": edited(
        PROBLEM, "{terminal: t}", "t"
    ),
    "5: problem.constraints.speed: expected a comparison": edited(PROBLEM, "v <= V", "v - V"),
    "8: problem.define.b: a is defined by itself": PROBLEM + "  define: {a: b, b: a}",
    "2: problem.parameters.V: a part of this expression is not a finite": edited(
        PROBLEM, "0.5", "9^9^9^9"
    ),
    "8: format: unknown format '2'": PROBLEM + "format: 2",
    # Nothing runs, and nothing grows without bound.
    "'\"' is not allowed in an expression": edited(
        PROBLEM, "rate: v", """rate: '__import__("os")'"""
    ),
    "'.' is not allowed in an expression": edited(PROBLEM, "rate: v", "rate: v.real"),
    "unknown function 'eval'": edited(PROBLEM, "rate: v", "rate: eval(v)"),
    "os.getcwd is not allowed": "climb: !!python/object/apply:os.getcwd []",
    "limit of 1000000 bytes": PAPER + "#" * 1_000_000,
    "limit of 100000 values": BOMB,
    "limit of 1000 aliases": "a: &a x\nb: [" + "*a, " * 1001 + "]",
    "limit of 30 levels": "climb: " + "[" * 5000,
    "has no anchor before it": "climb: &a {end: *a}",
    "limit of 10000 characters": edited(PROBLEM, "rate: v", "rate: " + "v+" * 5000 + "v"),
    "limit of 200 levels": edited(PROBLEM, "rate: v", "rate: " + "-(" * 3000 + "v" + ")" * 3000),
    "give at most 1e+06": PAPER + "sweep: {alpha: {from: 0, to: 1, points: 1e12}}",
    "makes 4000000 points": PAPER
    + "sweep: {alpha: &r {from: 0, to: 1, points: 2000}, epsilon: {<<: *r, from: 0.1}}",
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault(cli, message):
    tracemalloc.start()
    run = cli(FAULTS[message])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert "case.yaml:" in run.err
    assert not run.folder.exists()
    assert peak < 100e6


def test_all_faults_come_at_once(cli):
    text = edited(PAPER, "191 m/s", "191", "medium-haul", "jumbo", "69000 kg", "69,000 kg")
    run = cli(text + "  cost_index: 3 kg/min\n  alpha: 0\nsweep: {headwind: [3]}\nextra: 1")
    assert [line.split(":")[2] for line in run.err.splitlines()] == [
        "3",
        "4",
        "5",
        "7",
        "8",
        "9",
        "10",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "data lines (CD), and a BADA 3 OPF file has 22"),
        (lambda text: edited(text, ".91090E+02", "91,09"), "J.OPF:26: wing_area: found '91,09'"),
        (lambda text: edited(text, ".13899E+06", "NaN"), "J.OPF:45: c1: found 'NaN'"),
        (lambda text: edited(text, "Jet ", "Rocket "), "J.OPF:14: engine type"),
    ],
)
def test_a_faulty_opf_file(cli, tmp_path, change, message):
    (tmp_path / "J.OPF").write_text(change((DUMMIES / "J2M___.OPF").read_text()))
    run = cli(edited(PAPER, "medium-haul", "J.OPF"))
    assert run.code == 2
    assert message in run.err


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_scenario_is_valid_and_meets_the_schema(cli, path):
    run = cli(path, "--check")
    assert (run.code, run.folder.exists()) == (0, False)
    jsonschema.validate(yaml.safe_load(path.read_text()), json_schema(ScenarioKeys))


def allowed_keys(schema):
    """The rest of a schema's wording depends on pydantic's version."""
    return {
        name: list(part["properties"]) for name, part in {"": schema, **schema["$defs"]}.items()
    }


def test_the_shipped_schemas_are_current_and_catch_a_mistyped_key():
    for name, keys in (("scenario", ScenarioKeys), ("aircraft", AircraftKeys)):
        shipped = json.loads((SCENARIOS / "schema" / f"{name}.json").read_text())
        assert allowed_keys(shipped) == allowed_keys(json_schema(keys))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(
            yaml.safe_load(edited(PAPER, "alpha", "alfa")), json_schema(ScenarioKeys)
        )


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=400)


def texts_from(words):
    return st.text() | st.lists(st.sampled_from([*words.split(), " "]), max_size=10).map("".join)


@seeded
@given(
    texts_from("0 1 9 100 . , e E - + _ FL M ISA kt m / s t lb h 1e999 nan ٣ °"),
    st.sampled_from(list(SIZES)),
)
def test_any_text_is_a_quantity_or_an_error(text, kind):
    try:
        assert math.isfinite(read_quantity(text, kind).value)
    except ocp.Error as error:
        assert "write it as in" in str(error)


class Names:
    def value(self, name):
        return ca.SX.sym(name)

    def initial(self, variable):
        return variable


@seeded
@given(texts_from("x 0 9 1e308 . ( ) , + - * / ^ ** < = sin max log initial if lambda not"))
def test_any_text_is_an_expression_or_an_error(text):
    try:
        assert read_expression(text, Names()).shape == (1, 1)
    except ocp.Error as error:
        assert str(error)


@pytest.mark.parametrize("name", ["goddard", "climb_table", "map", "section_5_3"])
def test_a_value_of_any_wrong_shape_is_an_error_and_no_crash(tmp_path, name):
    text = (SCENARIOS / f"{name}.yaml").read_text().replace("aircraft/", f"{SCENARIOS}/aircraft/")
    whole = yaml.safe_load(text)

    def places(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    refused = 0
    for node, key in list(places(whole)):
        kept = node[key]
        for node[key] in (None, "", "x y", [], [["a"]], {}, {"from": [1]}):
            (tmp_path / "case.yaml").write_text(json.dumps(whole))
            try:
                read_scenario(tmp_path / "case.yaml")
            except ocp.InputError:
                refused += 1
        node[key] = kept
    assert refused > 100


@pytest.mark.parametrize("order", [1, -1])
def test_a_chain_of_definitions_may_be_listed_either_way(cli, order):
    chain = ["d0: u", *(f"d{k}: (1 + (d{k - 1} - 1)) * 1" for k in range(1, 200))][::order]
    text = edited(CART, "rate: u", "rate: d199") + f"define: {{{', '.join(chain)}}}"
    assert cli(scenario_of(text)).solutions[0]["objective"] == pytest.approx(2.5)


def test_too_many_states_are_one_fault(cli):
    more = "".join(f"y{k}: {{initial: 0, rate: v}}, " for k in range(199))
    run = cli(scenario_of(edited(CART, "states: {", "states: {" + more)))
    assert (run.code, run.err.count("\n")) == (2, 1)
    assert "problem.states: there are 201 of these, over the limit of 200" in run.err
