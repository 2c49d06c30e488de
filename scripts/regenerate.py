"""Rewrite what the repository derives from its code: the JSON Schemas, the API page and results/.

results/ keeps the main job's output, each scenario's table, and the figures that the docs show.
"""

import contextlib
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from ocp.cli.main import main  # noqa: E402

MAIN_JOB = "alpha_sweep"
TABLES = ("*/table.md", "*/table.csv", "climb_table/sweep.csv")


def results(folder: Path) -> int:
    codes = []
    for scenario in sorted(Path(ROOT, "scenarios").glob("*.yaml")):
        print(f"== {scenario.name}", flush=True)
        codes.append(main([str(scenario), "--out", str(folder / scenario.stem)]))
    (folder / "gallery").mkdir()
    with contextlib.chdir(folder / "gallery"):
        page = Path(ROOT, "docs", "gallery.md").read_text()
        exec("\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)), {})
    return max(codes)


def keep(folder: Path) -> None:
    pages = [ROOT / "README.md", *Path(ROOT, "docs").glob("*.md")]
    shown = [
        figure for page in pages for figure in re.findall(r"results/(\S+\.png)\)", page.read_text())
    ]
    shutil.rmtree(ROOT / "results")
    for pattern in (f"{MAIN_JOB}/*", *TABLES, *shown):
        for path in folder.glob(pattern):
            target = ROOT / "results" / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, target)


def references() -> None:
    import api_reference

    from ocp.flight.inputs.aircraft_keys import AircraftKeys
    from ocp.runs.schema import ScenarioKeys, json_schema

    Path(ROOT, "docs", "api.md").write_text(api_reference.page())
    for name, keys in (("scenario", ScenarioKeys), ("aircraft", AircraftKeys)):
        text = json.dumps(json_schema(keys), indent=1) + "\n"
        Path(ROOT, "scenarios", "schema", f"{name}.json").write_text(text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if not (code := results(Path(scratch))):
            keep(Path(scratch))
    references()
    sys.exit(code)
