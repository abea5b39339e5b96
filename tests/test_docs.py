"""Run the examples in the README, in docs/ and in examples/."""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import semiq as sq
from semiq._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A scratch folder that looks like a checkout."""
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def run_script(path, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")


def run_python(block, page, names):
    if ">>>" not in block:
        exec(compile(block, page.name, "exec"), names)
        return
    test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
    failures = []
    doctest.DocTestRunner(optionflags=FLAGS).run(test, out=failures.append, clear_globs=False)
    assert not failures, "".join(failures)
    names.update(test.globs)


def run_console(block, capsys, monkeypatch):
    """Run the lines "$ semiq ..." and "$ python examples/...", and compare any output shown."""
    for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.M):
        program, *arguments = shlex.split(command, comments=True)
        capsys.readouterr()
        if program == "semiq":
            assert main(arguments) == 0, capsys.readouterr().err
        else:
            assert program == "python", f"cannot run {command!r}; put it in a sh block"
            run_script(arguments[0], arguments[1:], monkeypatch)
        # An error estimate's digits depend on the processor.
        printed = capsys.readouterr().out
        expected = re.sub(r"(?<=of a probability: )\S+", "...", expected)
        if expected.strip():
            assert doctest.OutputChecker().check_output(expected, printed, FLAGS), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            run_python(block, page, names)
        elif language == "console":
            run_console(block, capsys, monkeypatch)
        elif language == "toml" and re.search("^model =", block, re.M):
            Path("block.toml").write_text(block, encoding="utf-8")
            assert isinstance(sq.load("block.toml"), sq.Model)
    for target in re.findall(r"\]\((?!http)([^)#\s]+\.\w+)[^)]*\)", text):
        assert (page.parent / target).exists(), f"broken link to {target}"


@pytest.mark.parametrize("title", ["An occupancy question", "A claims question"])
def test_a_question_takes_the_path_that_the_page_gives(title):
    page = ROOT / "docs" / "architecture.md"
    section = page.read_text(encoding="utf-8").split(f"## {title}")[1].split("\n## ")[0]
    steps = re.findall(r"^\| \d+ \| `(.*?)` \| `(.*?)` \|", section, re.M)
    called = []
    with sq.backend("numpy"):
        sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code))
        try:
            run_python(re.search(r"```python\n(.*?)```", section, re.S)[1], page, {})
        finally:
            sys.setprofile(None)
    calls = ((code.co_filename, code.co_name) for code in called)
    assert len(steps) >= 10
    for file, function in steps:  # each search goes on from the last, which tests the order
        module = importlib.import_module("semiq." + file.removesuffix(".py").replace("/", "."))
        assert attrgetter(function)(module)
        assert (module.__file__, function.split(".")[-1]) in calls


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda p: p.name)
def test_example_model_solves(path, capsys):
    assert main(["solve", str(path)]) == 0
    printed = capsys.readouterr()
    assert "Method:" in printed.out
    assert "warning" not in printed.err


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example_script_runs(path, capsys, monkeypatch):
    before = set(Path().iterdir())
    run_script(path, [], monkeypatch)
    assert capsys.readouterr().out or set(Path().iterdir()) > before
