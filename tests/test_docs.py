"""The code in the README and in docs/ runs, and what they point to exists."""

import doctest
import inspect
import re

import pytest
from support import ROOT

import ocp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert "Solution: extremal" in capsys.readouterr().out


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")])
def test_scenario_blocks(cli, text):
    run = cli(text)
    assert (run.code, run.solutions[0]["status"]) == (0, "extremal")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths(page):
    text = page.read_text()
    targets = [page.parent / link for link in re.findall(r"\]\(([^)#]+)[#)]", text)]
    targets += [
        ROOT / path for path in re.findall(r"\b((?:scenarios|scripts)/[a-z\d_/]+\.\w+)", text)
    ]
    assert [target for target in targets if not target.exists()] == []


def test_the_example_in_the_docstring():
    (example,) = doctest.DocTestFinder(recurse=False).find(ocp.Problem, globs={"ocp": ocp})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


@pytest.mark.parametrize("name", ocp.__all__)
def test_every_public_name_has_a_docstring(name):
    public = getattr(ocp, name)
    members = vars(public).items() if inspect.isclass(public) else ()
    own = [m for n, m in members if n[0] != "_" and (callable(m) or isinstance(m, property))]
    assert all(item.__doc__ and not item.__doc__.startswith(f"{name}(") for item in [public, *own])
