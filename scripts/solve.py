"""Solve a scenario from a checkout: the same as the `ocp` command."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from ocp.cli.main import process

if __name__ == "__main__":
    process()
