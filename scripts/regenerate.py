"""Rewrite what the repository derives from its code: the JSON Schemas, and all of results/."""

import json
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from ocp.cli.main import main  # noqa: E402


def regenerate() -> int:
    codes = []
    for scenario in sorted(Path(ROOT, "scenarios").glob("*.yaml")):
        print(f"== {scenario.name}", flush=True)
        codes.append(main([str(scenario), "--out", str(ROOT / "results" / scenario.stem)]))

    from ocp.scenario.flight_keys import AircraftKeys
    from ocp.scenario.schema import ScenarioKeys, json_schema

    for name, keys in (("scenario", ScenarioKeys), ("aircraft", AircraftKeys)):
        text = json.dumps(json_schema(keys), indent=1) + "\n"
        Path(ROOT, "scenarios", "schema", f"{name}.json").write_text(text)
    return max(codes)


if __name__ == "__main__":
    sys.exit(regenerate())
