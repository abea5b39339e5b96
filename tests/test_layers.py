"""Imports run one way, and what is public is documented."""

import ast
import re
from pathlib import Path

import pytest

import semiq as sq

PACKAGE = Path(sq.__file__).parent
PARTS = sorted({path.stem for path in PACKAGE.glob("*") if path.stem[:2] != "__"} - {"py"})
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
    """The names below `semiq` that a module imports, each as a list of its parts."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, *parts in (name.split(".") for name in names):
            if package == "semiq":
                # The package itself holds every layer below the command.
                yield parts if parts and parts[0] in PARTS else [LAYERS[1]]


def test_every_form_of_import_is_seen(tmp_path):
    lines = [
        "import semiq.logs",
        "from semiq import models",
        "from semiq import fit",
        "import semiq",
    ]
    (tmp_path / "module.py").write_text("\n".join([*lines, "import semiquantum"]))
    assert [*imported(tmp_path / "module.py")] == [["logs"], ["models"], ["_sweep"], ["_sweep"]]
    assert set(LAYERS) <= set(PARTS)


@pytest.mark.parametrize("part", PARTS)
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
    listed = set(re.findall(r"`(?:with )?(?:sq\.)?(\w+)[^`]*`", re.sub("(?s)```.*?```", "", page)))
    public = {name for name in {*sq.__all__, *methods} if not name.startswith("_")}
    assert public - listed == set()
