"""Time this package beside yapss and rockit, in turn, on one thread, each run in a new process.

python scripts/benchmark.py            the peers, in an environment that it makes under build/
python scripts/benchmark.py --table    the 1,000- and 10,000-point climb tables
python scripts/benchmark.py --flights  seeded climbs and descents of each aircraft model
python scripts/benchmark.py --sizes    large, long and hopeless problems
python scripts/benchmark.py --cases F  each scenario of a YAML list of {name, scenario}
"""

import argparse
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from collections import defaultdict
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
BENCHMARKS = ROOT / "scripts" / "benchmarks"
PEERS = ("yapss==0.2.3", "rockit-meco==0.6.7", "casadi==3.7.2")
TOOLS = ("ocp", "yapss", "rockit")
WORKS = {"climb": "one climb", "goddard": "Goddard", "sweep": "20 climbs"}
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
SOLVES = "| Problem | Status | Time (s) | Memory (MB) |\n|:--|:--|--:|--:|"
SIZES = {
    "rod": (100, 200),
    "lags": (100, 200),
    "horizon": (100, 1000),
    "switches": (10, 100),
    "battery": (168, 8760),
    "unreachable": (1,),
    "unbounded": (1,),
}
TABLE = """
climb:
  aircraft: {aircraft}
  start: {{altitude: 3000 ft, cas: 230 kt}}
  end: {{mach: 0.76}}
  limits: {{cas_below_fl100: 250 kt}}
  distance: 400 NM
procedures: [optimal, cas_mach]
sweep:
  start.mass: {{from: 50 t, to: 74 t, step: 1 t}}
  isa_deviation: {temperatures}
  cost_index: {{from: 0 kg/min, to: 90 kg/min, points: 10}}
  end.altitude: {levels}
"""


def run(*command: object) -> tuple[float, str]:
    """The wall time of a process, and its output."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(ROOT)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # the peers have theirs, from pip
    started = time.perf_counter()
    done = subprocess.run([*map(str, command)], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return time.perf_counter() - started, done.stdout


def peers_python() -> Path:
    """yapss pins an older CasADi, so the peers have an environment of their own."""
    folder = ROOT / "build" / "peers"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
        (folder / "ready").touch()
    return python


def against_peers(python: Path, repeats: int, out: str) -> None:
    found, whole = defaultdict(list), defaultdict(list)
    for _ in range(repeats):
        for work in WORKS:
            for tool in TOOLS:
                script = BENCHMARKS / f"with_{tool}.py"
                seconds, text = run(sys.executable if tool == "ocp" else python, script, work)
                found[work, tool].append(json.loads(text.splitlines()[-1]))
                whole[work, tool].append(seconds)
            if work != "sweep":
                one = run(sys.executable, BENCHMARKS / "with_ocp.py", work, 1)[1]
                found[work, "ocp, starts=1"].append(json.loads(one))
        for tool in ("ocp", "rockit"):
            text = run(
                sys.executable if tool == "ocp" else python, BENCHMARKS / f"with_{tool}.py", "point"
            )[1]
            whole["point", tool].append(json.loads(text.splitlines()[-1])["seconds"])
        scenario = ROOT / "scenarios" / "alpha_sweep.yaml"
        whole["main"].append(run(sys.executable, "-m", "ocp", scenario, "--out", out)[0])
    print("| Work | Tool | Time (s) | Over ocp's | Error in cost | Error in a switch |")
    print("|:--|:--|--:|--:|--:|--:|")
    for (work, tool), rows in found.items():
        theirs, ours = (
            statistics.median(r["seconds"] for r in found[work, t]) for t in (tool, "ocp")
        )
        errors = f"{rows[0]['cost']:.0e} | {rows[0]['switch']:.0e}"
        print(f"| {WORKS[work]} | {tool} | {theirs:.2f} | {theirs / ours:.2g} | {errors} |")
    ours, theirs = (statistics.median(whole["point", tool]) for tool in ("ocp", "rockit"))
    print(f"| one more of 1,000 climbs | ocp | {ours:.4f} | 1.0 | | |")
    print(f"| one more of 1,000 climbs | rockit | {theirs:.4f} | {theirs / ours:.0f} | | |")
    ours, theirs = (statistics.median(whole[key]) for key in ("main", ("sweep", "rockit")))
    print(f"| whole process: the main job | ocp | {ours:.2f} | 1.0 | | |")
    print(f"| whole process: 20 climbs | rockit | {theirs:.2f} | {theirs / ours:.1f} | | |")


def climb_tables(out: str, repeats: int) -> None:
    small = {"temperatures": "[0 K, 10 K]", "levels": "[FL310, FL350]"}
    large = {
        "temperatures": "{from: -5 K, to: 15 K, step: 5 K}",
        "levels": "{from: FL290, to: FL360, step: FL10}",
    }
    print("| Points | Workers | Time (s) | Largest process (MB) |\n|--:|--:|--:|--:|")
    times: dict[tuple[int, int], list[float]] = defaultdict(list)
    peaks = {}
    # The two small runs alternate, so that a busy spell of the machine slows both.
    for points, axes, workers in [(1000, small, 1), (1000, small, 2)] * repeats + [
        (10000, large, 2)
    ]:
        scenario = Path(out, "table.yaml")
        aircraft = ROOT / "scenarios" / "aircraft" / "narrowbody.yaml"
        scenario.write_text(TABLE.format(aircraft=aircraft, **axes))
        seconds, _ = run(sys.executable, "-m", "ocp", scenario, "--out", out, "--workers", workers)
        times[points, workers].append(seconds)
        peaks[points, workers] = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    for (points, workers), peak in peaks.items():
        seconds = statistics.median(times[points, workers])
        print(f"| {points} | {workers} | {seconds:.1f} | {peak:.0f} |")


def timed_solve(label: str, kind: str, size: object) -> float:
    """Prints a row for one solve, and gives its time."""
    script = BENCHMARKS / "sizes.py"
    row = json.loads(run(sys.executable, script, kind, size)[1])
    print(f"| {label} | {row['status']} | {row['seconds']:.1f} | {row['MB']:.0f} |", flush=True)
    return float(row["seconds"])


def sizes() -> None:
    print(SOLVES)
    for kind, sizes in SIZES.items():
        for size in sizes:
            timed_solve(f"{kind} {size}", kind, size)


def flights(out: str) -> None:
    """The first twelve of the random flights, with the optimum and the best schedule."""
    import random_flights

    listed = []
    for seed in range(1, 13):
        kind, keys = next(iter((scenario := random_flights.random_flight(seed)).items()))
        listed.append({"name": f"{kind} of {Path(keys['aircraft']).stem}", "scenario": scenario})
    Path(out, "flights.yaml").write_text(json.dumps(listed))
    cases(Path(out, "flights.yaml"), out)


def cases(file: Path, out: str) -> None:
    print(SOLVES)
    times, scenario = [], Path(out, "case.yaml")
    for case in yaml.safe_load(file.read_text()):
        scenario.write_text(yaml.safe_dump(case["scenario"], sort_keys=False))
        times.append(timed_solve(case["name"], "file", scenario))
    print(f"\nmedian {statistics.median(times):.2f} s, longest {max(times):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers", type=Path, help="a Python that already has the peers")
    parser.add_argument("--table", action="store_true")
    parser.add_argument("--flights", action="store_true")
    parser.add_argument("--sizes", action="store_true")
    parser.add_argument("--cases", type=Path)
    options = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    with tempfile.TemporaryDirectory() as out:
        if options.table:
            climb_tables(out, options.repeats)
        elif options.flights:
            flights(out)
        elif options.sizes:
            sizes()
        elif options.cases:
            cases(options.cases, out)
        else:
            against_peers(options.peers or peers_python(), options.repeats, out)


if __name__ == "__main__":
    main()
