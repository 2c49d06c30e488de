"""What several test files share."""

import importlib.util
import tempfile
import textwrap
from pathlib import Path

import ocp

ROOT = Path(__file__).parents[1]
SCENARIOS = ROOT / "scenarios"
DUMMIES = Path(importlib.util.find_spec("pyBADA").origin).parent / "aircraft" / "BADA3" / "DUMMY"
BADA4 = DUMMIES.parents[1] / "BADA4" / "DUMMY"

CART = """
parameters: {V: 0.5}
states: {x: {initial: -1, final: 0, rate: v}, v: {initial: 0, final: 0, rate: u}}
controls: {u: {min: -1, max: 1}}
constraints: {speed: v <= V}
time: {final: free}
minimize: {terminal: t}
"""
PAPER = """
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  alpha: 1
"""
AIRLINE = f"""
climb:
  aircraft: {SCENARIOS / "aircraft" / "narrowbody.yaml"}
  start: {{altitude: 3000 ft, cas: 230 kt, mass: 66 t}}
  end: {{altitude: FL330, mach: 0.78}}
  limits: {{cas_below_fl100: 250 kt}}
  cost_index: 30 kg/min
  distance: 400 NM
"""


def scenario_of(problem_text):
    return "problem:\n" + textwrap.indent(textwrap.dedent(problem_text).strip(), "  ") + "\n"


def stated(problem_text):
    """The problem that the keys under `problem:` state."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.yaml")
        path.write_text(scenario_of(problem_text), encoding="utf-8")
        return ocp.read_problem(path)


def edited(text, *pairs):
    """`text` with each old part replaced by the new one after it. Each must be there."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text, old
        text = text.replace(old, new)
    return text
