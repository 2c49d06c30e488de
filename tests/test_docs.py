"""The code in the README and in docs/ runs, and what they point to exists."""

import doctest
import inspect
import re
import shutil

import api_reference
import pytest
from support import BADA4, ROOT

import ocp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert "Solution: extremal" in printed
    assert page.name != "README.md" or blocks(page, "text") == [printed]


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")])
def test_scenario_blocks(cli, text, tmp_path):
    shutil.copy(BADA4 / "Dummy-TWIN" / "Dummy-TWIN.xml", tmp_path)
    run = cli(text)
    assert run.code == 0
    assert {s["status"] for s in run.solutions} <= {"extremal", "procedure"}
    if "Dummy-TWIN" in text:
        row = " | ".join(s["schedule"] for s in run.solutions)
        assert row in (ROOT / "docs" / "airline.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths(page):
    text = page.read_text()
    targets = [page.parent / link for link in re.findall(r"\]\(([^)#]+)[#)]", text)]
    targets += [
        ROOT / path for path in re.findall(r"\b((?:scenarios|scripts)/[a-z\d_/]+\.\w+)", text)
    ]
    assert [target for target in targets if not target.exists()] == []


def test_the_api_page_is_current_and_its_examples_run():
    text = (ROOT / "docs" / "api.md").read_text()
    assert text == api_reference.page()
    assert sorted(name for own in api_reference.GROUPS.values() for name in own) == sorted(
        ocp.__all__
    )
    examples = doctest.DocTestParser().get_doctest(
        text.replace("```", ""), {"ocp": ocp}, "api", "", 0
    )
    assert doctest.DocTestRunner().run(examples) == (0, text.count(">>>"))


@pytest.mark.parametrize("name", ocp.__all__)
def test_every_public_name_has_a_docstring(name):
    public = getattr(ocp, name)
    members = vars(public).items() if inspect.isclass(public) else ()
    own = [m for n, m in members if n[0] != "_" and (callable(m) or isinstance(m, property))]
    assert all(item.__doc__ and not item.__doc__.startswith(f"{name}(") for item in [public, *own])
