"""The layout that docs/architecture.md describes, and a reference that lists all that is public."""

import ast
import importlib
import pickle
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import semiq as sq
from semiq.laws._hooks import LawHooks

PACKAGE = Path(sq.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
FAMILIES = ["_occupancy", "_resequencing", "_claims", "_workload"]
# Each may import from itself and from those after it. A module lies in its longest prefix.
LAYERS = [
    "__main__",
    "_cli",
    "__init__",
    "_sweep",
    "logs.report",
    "logs.predicting",
    "logs.fitting._fit",
    "logs.predicting.forecasting",
    "logs.predicting.coming",
    "logs.fitting",
    "logs",
    "_files._read",
    "_files._build",
    "models",
    "models._base",
    "models._engine",
    "results",
    "environment",
    "laws",
    "_files",
    "_numerics",
    "kernels",
    "_frozen",
    "_basics",
]
FACES = {"logs", "kernels"}  # their `__init__` only gathers public names, from any layer


def depth(module):
    prefixes = [layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")]
    return LAYERS.index(max(prefixes, key=len))


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(path):
    """Pairs of a module of semiq and a name in it, which is None for the module itself."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, name in (name.partition(".") for name in names):
            if package == "semiq":
                module, _, member = (name, "", None) if name in MODULES else name.rpartition(".")
                yield module or "__init__", member or None


def within(prefix):
    found = {name: path for name, path in MODULES.items() if f"{name}.".startswith(f"{prefix}.")}
    assert found
    return found


def test_every_form_of_import_is_seen(tmp_path):
    lines = ["import semiq.logs", "from semiq import models, fit", "from semiq.laws import Law"]
    (tmp_path / "module.py").write_text("\n".join([*lines, "import semiq, semiquantum"]))
    assert [*imported(tmp_path / "module.py")] == [
        ("logs", None),
        ("models", None),
        ("__init__", "fit"),
        ("laws", "Law"),
        ("__init__", None),
    ]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    for module, path in within(layer).items():
        above = {name for name, _ in imported(path) if depth(name) < depth(module)}
        assert not above or module in FACES, f"{module} imports {above}"


def test_every_module_has_a_layer_and_none_imports_in_a_circle():
    graph = {module: {name for name, _ in imported(path)} for module, path in MODULES.items()}
    assert all(depth(module) >= 0 for module in graph)
    graph["laws._scipy"].remove("laws._mixture")  # either kind of law may be made of the other
    assert len([*TopologicalSorter(graph).static_order()]) == len(graph)


def test_numerics_knows_no_model():
    used = {
        name.split(".")[0] for path in within("_numerics").values() for name, _ in imported(path)
    }
    assert used == {"_basics", "_numerics", "kernels"}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_the_usual_parts_and_shares_only_the_engine(family):
    own = within(f"models.{family}")
    assert {f"models.{family}.{part}" for part in ("_problem", "_solution", "_simulation")} <= {
        *own
    }
    used = {name for path in own.values() for name, _ in imported(path)}
    parts = {name.split(".")[1] for name in used if name.startswith("models.")}
    assert parts == {family, "_engine", "_base"}
    shared = ("question", "methods", "simulation")
    assert {f"models._engine.{piece}" for piece in shared} <= used


@pytest.mark.parametrize("family", FAMILIES)
def test_each_method_is_one_file_and_one_line_in_a_list(family):
    package = f"semiq.models.{family}.methods"
    files = [path.stem for path in (PACKAGE / "models" / family / "methods").glob("[a-z]*.py")]
    defined = {file: importlib.import_module(f"{package}.{file}").METHOD for file in files}
    assert Counter(defined.values()) == Counter(importlib.import_module(package).METHODS)
    assert pickle.loads(pickle.dumps(defined)) == defined
    assert files == [re.sub("[ -]", "_", method.name) for method in defined.values()]


def test_models_use_only_what_other_packages_declare():
    def defined(node):
        if isinstance(node, ast.FunctionDef):
            return node.name
        is_set = isinstance(getattr(node, "ctx", None), ast.Store)
        return is_set and getattr(node, "attr", getattr(node, "id", None))

    declared = {*vars(LawHooks), *LawHooks.__annotations__, "_replace"}  # the last is NamedTuple's
    declared |= {defined(node) for node in nodes(MODULES["_frozen"])}
    for module, path in within("models").items():
        for name, member in imported(path):
            assert not name.startswith("kernels.reference"), f"{module} imports a twin"
            assert not (member or "").startswith("_"), f"{module} imports {name}.{member}"
        own = {defined(node) for node in nodes(path)} | declared
        if module == "models._engine.sojourns":
            own |= {"_sojourns", "_recurrent", "_generator"}
        if module.startswith("models._workload."):  # these public classes hide their hooks
            own |= {defined(node) for node in nodes(MODULES["models._workload._dependence"])}
        for node in nodes(path):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                is_inherited = ast.unparse(node.value) in ("self", "super()")
                assert is_inherited or node.attr in own, f"{module} uses {ast.unparse(node)}"


def test_no_class_name_is_used_twice():
    classes = (node for path in MODULES.values() for node in nodes(path))
    names = Counter(node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    kinds = [getattr(sq, name) for name in sq.__all__]
    kinds = [k for k in kinds if isinstance(k, type) and issubclass(k, sq.Model | sq.Distribution)]
    methods = {name for kind in kinds for name in dir(kind) if callable(getattr(kind, name))}
    listed = set(re.findall(r"`(?:with )?(?:sq\.)?(\w+)[^`]*`", re.sub("(?s)```.*?```", "", page)))
    public = {name for name in {*sq.__all__, *methods} if not name.startswith("_")}
    assert public - listed == set()
