"""Imports run one way, and what is public is documented."""

import ast
from pathlib import Path

import pytest

import semiq as sq

PACKAGE = Path(sq.__file__).parent
# Each may import from those after it. Modules not listed come last of all.
LAYERS = [
    "_cli",
    "_sweep",
    "logs",
    "_files",
    "models",
    "results",
    "environment",
    "laws",
    "_markov",
    "kernels",
]


def depth(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("semiq"):
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)


@pytest.mark.parametrize(
    "part",
    sorted(
        {path.stem for path in PACKAGE.glob("*") if path.stem[:2] != "__" and path.stem != "py"}
    ),
)
def test_imports_run_one_way(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert all(depth(names[0]) >= depth(part) for names in imported(path)), path


def test_families_do_not_import_one_another():
    for path in PACKAGE.glob("models/_*/*.py"):
        used = {names[1] for names in imported(path) if names[0] == "models"}
        assert used <= {path.parent.name, "_engine", "_base"}, path


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    kinds = [getattr(sq, name) for name in sq.__all__]
    kinds = [k for k in kinds if isinstance(k, type) and issubclass(k, sq.Model | sq.Distribution)]
    methods = {name for kind in kinds for name in dir(kind) if callable(getattr(kind, name))}
    public = {name for name in {*sq.__all__, *methods} if not name.startswith("_")}
    assert {name for name in public if name not in page} == set()
