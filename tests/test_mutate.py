"""The mutation sampler finds a gap in a test, and leaves the checkout alone."""

import mutate
import pytest

SOURCE = "def area(a, b):\n    return a * b\n\n\ndef edge(a, b):\n    return a + b\n"


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "box.py").write_text(SOURCE)
    (tmp_path / "test_box.py").write_text("import box\ndef test(): assert box.area(2, 3) == 6")
    return tmp_path


def test_a_survivor_is_named(tree, capsys):
    assert mutate.main(["box.py", "--tests", "test_box.py"], tree) == 1
    assert capsys.readouterr().out.splitlines() == [
        "survived box.py:6: a + b -> a - b",
        "1 killed, 1 survived, of 2 possible",
    ]
    assert (tree / "box.py").read_text() == SOURCE
    assert sorted(path.name for path in tree.iterdir()) == ["box.py", "test_box.py"]


def test_failing_tests_kill_nothing(tree):
    (tree / "box.py").write_text(SOURCE.replace("*", "-"))
    with pytest.raises(SystemExit, match="fail with no mutation"):
        mutate.main(["box.py", "--tests", "test_box.py"], tree)


def test_a_source_outside_the_tree_is_refused(tree, capsys):
    (tree / "inner").mkdir()
    with pytest.raises(SystemExit):
        mutate.main(["../box.py", "--tests", "."], tree / "inner")
    assert "../box.py is not in" in capsys.readouterr().err
