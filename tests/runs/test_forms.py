"""The same file gives the same result however it was saved or typed."""

import os
import shutil

import pytest
from support import AIRLINE, CART, DUMMIES, SCENARIOS, edited, scenario_of, stated

import ocp
from ocp.flight.inputs.aircraft_files import read_coefficients, read_opf
from ocp.flight.subject import FlightSubject
from ocp.runs.reader import read_scenario
from ocp.scenario.quantities import read_quantity
from ocp.statement.model import model_of

SAVED = {
    "utf-8 with a mark": lambda text, note: text.encode("utf-8-sig"),
    "utf-16": lambda text, note: text.encode("utf-16"),
    "utf-16, big end first, no mark": lambda text, note: text.encode("utf-16-be"),
    "utf-32": lambda text, note: text.encode("utf-32"),
    "cp1252": lambda text, note: f"{note} montée à 15 °C…\n{text}".encode("cp1252"),
    "cp1251": lambda text, note: f"{note} Ѓ набор высоты\n{text}".encode("cp1251"),
    "shift-jis": lambda text, note: f"{note} 上昇表\n{text}".encode("cp932"),
    "crlf": lambda text, note: text.replace("\n", "\r\n").encode(),
    "cr": lambda text, note: text.replace("\n", "\r").encode(),
    "tabs": lambda text, note: text.replace("  ", "\t").replace(": ", ":\t").encode(),
    "one tab": lambda text, note: text.replace("\n  ", "\n\t", 1).encode(),
    "no-break spaces": lambda text, note: text.replace(" ", "\u00a0").encode(),
    "trailing blanks and ctrl-z": lambda text, note: (
        text.replace("\n", " \t\n") + "\x1a"
    ).encode(),
}


def summary(path):
    subject = read_scenario(path).subject
    return subject if isinstance(subject, FlightSubject) else str(model_of(subject.problem()).f)


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize(
    ("source", "read", "note"),
    [
        (SCENARIOS / "goddard.yaml", summary, "#"),
        (SCENARIOS / "section_4_1.yaml", summary, "#"),
        (SCENARIOS / "aircraft" / "narrowbody.yaml", read_coefficients, "#"),
        (DUMMIES / "J2M___.OPF", read_opf, "CC"),
    ],
    ids=["problem", "climb", "aircraft", "opf"],
)
def test_saved_again(tmp_path, source, read, note, form):
    (tmp_path / source.name).write_bytes(SAVED[form](source.read_text(), note))
    assert read(tmp_path / source.name) == read(source)


KT = 1852 / 3600
TYPED = {
    ("speed", 250 * KT): [
        "250 kt",
        "250kt",
        "250 KT",
        "250 kts",
        "250 knots",
        "2.5e2 kt",
        "463 km/h",
    ],
    ("altitude", 10058.4): [
        "FL330",
        "FL 330",
        "fl330",
        "33000 ft",
        "33 000 feet",
        "10.0584 km",
        "10058.4m",
    ],
    ("mach", 0.78): ["0.78", ".78", "M0.78", "M.78", "Mach 0.78", "0.78 M", "78e-2"],
    ("mass", 69000): ["69000 kg", "69 t", "69t", "69 tonnes", "6.9E4 KG", "69_000 kg"],
    ("mass", 45359.237): ["100000 lb", "1e5 lbs"],
    ("distance", 555600): ["300 NM", "300nm", "555.6 km"],
    ("angle", 0.2617993877991494): ["15 deg", "15°", "0.2617993877991494 rad"],
    ("temperature", -10): ["-10 K", "\u221210 K", "-10 °C", "ISA-10", "ISA - 10"],
    ("cost index", 0.755987283 / 2): [
        "30 boeing",
        "30 100 lb/h",
        "30 100lb/hr",
        "22.6796185 kg/min",
    ],
    ("number", 1e-5): ["1e-5", "1.0E-05", "+.00001"],
}


@pytest.mark.parametrize(("kind", "value"), TYPED)
def test_typed(kind, value):
    for text in TYPED[kind, value]:
        assert read_quantity(text, kind).value == pytest.approx(value, rel=1e-9), text


def test_yaml_s_own_typing_misreads_nothing():
    problem = stated("""
        parameters: {lambda: 010, "on": '1e-5'}
        states: {no: {initial: "1", rate: max(lambda, 2) * y + on, min: -.inf}}
        controls: {y: {min: -1, max: 1}}
        time: {final: 1}
        minimize: {terminal: no}
        """)
    assert ocp.solve(problem).objective == pytest.approx(1 - 10 + 1e-5)


def test_powers_bind_as_in_mathematics():
    problem = stated(edited(CART, "V: 0.5", "V: -2^2 + 2^3^2 / 128 + 2 ** -1"))
    assert ocp.solve(problem).parameters == {"V": 0.5}


def test_anchors_and_merges(tmp_path):
    text = edited(
        CART,
        "x: {initial",
        "x: &rest {initial",
        "v: {initial: 0, final: 0,",
        "v: {<<: *rest, initial: 0,",
    )
    assert ocp.solve(stated(text)).objective == pytest.approx(2.5)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_paths_are_relative_to_the_scenario(tmp_path, monkeypatch, encoding):
    folder = tmp_path / "mes scénarios"
    (folder / "données avion").mkdir(parents=True)
    shipped = SCENARIOS / "aircraft" / "narrowbody.yaml"
    shutil.copy(shipped, folder / "données avion" / "élan.yaml")
    (folder / "a.yaml").write_text(
        edited(AIRLINE, str(shipped), "données avion\\élan.yaml"), encoding
    )
    monkeypatch.chdir(os.sep)
    assert read_scenario(folder / "a.yaml").subject.flight.aircraft.name == "narrowbody"


def test_a_name_in_an_unknown_code_page_is_not_garbled(cli):
    run = cli(
        scenario_of(
            edited(CART, "speed:", "speed: v <= V, b:", "time: {", "time: {unit: секунда, ")
        ).encode("cp1251")
    )
    assert run.code == 2
    assert "save the file as UTF-8" in run.err


def test_scenarios_of_format_1_open(cli):
    assert cli("format: 1\n" + scenario_of(CART), "--check").code == 0
