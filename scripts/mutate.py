"""Break the source in a sample of small ways, and see whether the tests notice.

    python scripts/mutate.py ocp/scenario/units.py --tests tests/scenario/test_units.py --sample 20

Each mutation flips one operator or comparison, or changes one constant, in a temporary copy of the
tree. The same seed and sources give the same sample. A survivor is a gap in the tests, or a change
that makes no difference. The exit code is 1 if any survive.
"""

import argparse
import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NOT_COPIED = shutil.ignore_patterns(".*", "__pycache__", "build", "dist")
PATIENCE = 10  # a mutant that takes this many times as long as the original is in a loop
OPPOSITES = [
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.And, ast.Or),
    (ast.Eq, ast.NotEq),
    (ast.Lt, ast.GtE),
    (ast.Gt, ast.LtE),
    (ast.In, ast.NotIn),
    (ast.Is, ast.IsNot),
]
FLIPPED = dict(OPPOSITES) | {b: a for a, b in OPPOSITES} | {ast.Pow: ast.Mult, ast.USub: ast.UAdd}


@dataclass(frozen=True)
class Mutation:
    path: Path  # from the root of the tree
    line: int
    change: str
    source: str  # the whole file, mutated


def _changes(node: ast.AST) -> Iterator[tuple[str, object]]:
    """Each field of a node that can be mutated, with its new value."""
    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.BoolOp(op=op) | ast.UnaryOp(op=op):
            if type(op) in FLIPPED:
                yield "op", FLIPPED[type(op)]()
        case ast.Compare(ops=ops):
            for k, op in enumerate(ops):
                yield "ops", [*ops[:k], FLIPPED[type(op)](), *ops[k + 1 :]]
        case ast.Constant(value=bool(value)):
            yield "value", not value
        case ast.Constant(value=int(value)):
            yield "value", value + 1
        case ast.Constant(value=float(value)):
            yield "value", 1.1 * value or 1.0


def mutations(root: Path, path: Path) -> Iterator[Mutation]:
    tree = ast.parse((root / path).read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        for field, new in _changes(node):
            old, before = getattr(node, field), ast.unparse(node)
            setattr(node, field, new)
            yield Mutation(path, node.lineno, f"{before} -> {ast.unparse(node)}", ast.unparse(tree))
            setattr(node, field, old)


def passes(tree: Path, tests: Sequence[str], seconds: float | None = None) -> bool:
    # The copy must come before an installed package. Bytecode is dated only to the second, so
    # that of one mutant could be taken for the next.
    variables = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-x", "-n", "0", "--tb=no", *tests]
    try:
        run = subprocess.run(command, cwd=tree, env=variables, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return False
    return run.returncode == 0


def survivors(root: Path, sample: Sequence[Mutation], tests: Sequence[str]) -> Iterator[Mutation]:
    with tempfile.TemporaryDirectory() as folder:
        tree = shutil.copytree(root, Path(folder, "tree"), ignore=NOT_COPIED)
        start = time.monotonic()
        if not passes(tree, tests):
            sys.exit("the tests fail with no mutation; mend them first")
        seconds = PATIENCE * (time.monotonic() - start)
        for mutation in sample:
            target = tree / mutation.path
            original = target.read_bytes()
            target.write_text(mutation.source, encoding="utf-8")
            if passes(tree, tests, seconds):
                yield mutation
            target.write_bytes(original)


def main(arguments: Sequence[str] | None = None, root: Path = ROOT) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sources", nargs="+", help="files to mutate, from the root of the tree")
    parser.add_argument("--tests", nargs="+", required=True, help="likewise; quick ones first")
    parser.add_argument("--sample", type=int, default=60, help="mutations to try (default: 60)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.sample < 1:
        parser.error("--sample must be at least 1")

    def inside(name: str) -> Path:
        path = (root / name).resolve()
        if not (path.is_relative_to(root) and path.exists()):
            parser.error(f"{name} is not in {root}")
        return path.relative_to(root)

    tests = [str(inside(name)) for name in options.tests]
    possible = [m for name in options.sources for m in mutations(root, inside(name))]
    sample = random.Random(options.seed).sample(possible, min(options.sample, len(possible)))
    survived = 0
    for mutation in survivors(root, sample, tests):
        survived += 1
        print(f"survived {mutation.path}:{mutation.line}: {mutation.change}", flush=True)
    print(f"{len(sample) - survived} killed, {survived} survived, of {len(possible)} possible")
    return 1 if survived else 0


if __name__ == "__main__":
    sys.exit(main())
