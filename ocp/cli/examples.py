"""`ocp --examples`: the shipped scenarios."""

from pathlib import Path

from ..errors import InputError

PACKAGE = Path(__file__).parents[1]


def write_examples(folder: Path) -> str:
    """Copy the shipped scenarios, keeping any file already there. Return what to tell the user."""
    shipped = next(
        path for path in (PACKAGE / "examples", PACKAGE.parent / "scenarios") if path.is_dir()
    )
    written, kept = 0, []
    try:
        for source in sorted(
            path for path in shipped.rglob("*") if path.suffix in (".yaml", ".json")
        ):
            target = folder / source.relative_to(shipped)
            target.parent.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                target.write_bytes(source.read_bytes())
                written += 1
            elif target.read_bytes() != source.read_bytes():
                kept.append(target.name)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another folder"
        ) from error
    note = f" Kept your own {', '.join(kept)}." if kept else ""
    done = f"Wrote {written} files to" if written else "The examples are already in"
    return f"{done} {folder}.{note} Try: ocp {folder / 'alpha_sweep.yaml'}"
