"""The folders are layers: each imports only from those below it, through their `__init__`."""

import ast
import graphlib
import subprocess
import sys
import zipfile
from pathlib import Path
from shutil import copy, copytree, ignore_patterns

import pytest

ROOT = Path(__file__).parents[1]
TOP = ("cli", "comparisons", "inference", "models", "recordings")

# From the top down. Those on one line do not import each other.
LAYERS = {
    "": ["cli", "comparisons", "inference", "models recordings"],
    "comparisons": [
        "papers",
        "verdict checks sweeps",
        "fitting",
        "execution",
        "subjects display outcomes capture_report",
        "plotting",
    ],
    "inference": [
        "systems",
        "receivers",
        "learning",
        "guided",
        "smc mixture grid mcmc bounds decoding",
        "results",
        "density",
        "program resampling",
        "numerics errors configuration progress",
        "backend",
    ],
    "models": ["systems codes", "blocks"],
}
# `estimate` takes a name from the zoo. The table of those imports nothing until it is asked.
UPWARD = (("inference", "receivers", "catalogue"), ("inference", "systems", "__init__"))
# Only the command joins recordings to the rest.
ONLY_FROM = {"recordings": ("cli", "recordings")}


def _modules():
    for path in sorted(path for top in TOP for path in (ROOT / top).rglob("*.py")):
        yield path.relative_to(ROOT).with_suffix("").parts, path


MODULES = dict(_modules())


def _imports(module, source):
    """Each module of ours that `source` imports, late imports and those for types included."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            assert not any(each.name.startswith("carrierzoo") for each in node.names)
        if not isinstance(node, ast.ImportFrom):
            continue
        named = tuple(node.module.split(".")) if node.module else ()
        assert node.level or named[0] != "carrierzoo", f"{module} must import relatively"
        for each in node.names if node.level else ():
            base = (*module[: -node.level], *named)
            options = [
                (*base, each.name),
                (*base, each.name, "__init__"),
                base,
                (*base, "__init__"),
            ]
            # A folder's own `__init__` is its door, whatever stands behind it.
            if (*base, "__init__") in MODULES and module[: len(base)] != base:
                options = options[-1:]
            yield next(option for option in options if option in MODULES), each.name


IMPORTS = {
    module: list(_imports(module, path.read_text(encoding="utf-8")))
    for module, path in MODULES.items()
}


def faults(module, target, name):
    shared = next((i for i, (a, b) in enumerate(zip(module, target, strict=False)) if a != b), 0)
    if name.startswith("_") and module[:-1] != target[:-1]:
        yield "a private name"
    if len(target) > shared + 1 and target[-1] != "__init__":
        yield "past a folder's __init__"
    if module[0] not in ONLY_FROM.get(target[0], TOP):
        yield "across the layers"
    lines = LAYERS.get(".".join(module[:shared]))
    if lines and module[shared] != "__init__" and (module, target) != UPWARD:
        depth = {part: index for index, line in enumerate(lines) for part in line.split()}
        if depth.get(target[shared], -1) <= depth[module[shared]]:
            yield "against the layers"


def test_imports_go_down_and_through_the_doors():
    found = [
        f"{'/'.join(module)} imports {name} from {'/'.join(target)}: {fault}"
        for module, targets in IMPORTS.items()
        for target, name in targets
        for fault in faults(module, target, name)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("module", "target", "name"),
    [
        ("inference/grid/state", "inference/smc/__init__", "SMC"),
        ("inference/program/plan", "inference/density/__init__", "Kernel"),
        ("inference/smc/filter", "inference/program/plan", "Plan"),
        ("inference/smc/filter", "inference/program/__init__", "_push"),
        ("models/blocks/phase", "inference/__init__", "SMC"),
        ("inference/bounds", "recordings/__init__", "read"),
    ],
)
def test_a_wrong_import_is_noticed(module, target, name):
    assert list(faults(tuple(module.split("/")), tuple(target.split("/")), name))


def test_there_is_no_cycle():
    graph = {module: {target for target, _ in each} for module, each in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_folder_reaches_for_the_private_attributes_of_another():
    """A private attribute is used only in a folder that defines one of that name."""
    defined, used = {}, []
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            stored = isinstance(getattr(node, "ctx", None), ast.Store)
            if isinstance(node, ast.FunctionDef) or stored:
                name = getattr(node, "name", getattr(node, "attr", getattr(node, "id", "")))
                defined.setdefault(name, set()).add(module[:-1])
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                used.append((module, node.attr))
    private = [(m, name) for m, name in used if name[0] == "_" and name[1] != "_"]
    assert [(m, name) for m, name in private if m[:-1] not in defined.get(name, {m[:-1]})] == []


def test_folders_stay_small_and_say_what_they_hold():
    for folder in {module[:-1] for module in MODULES}:
        assert sum(module[:-1] == folder for module in MODULES) <= 15, folder
        source = MODULES[(*folder, "__init__")].read_text(encoding="utf-8")
        assert ast.get_docstring(ast.parse(source)), folder


def test_the_wheel_holds_every_file(tmp_path):
    for top in TOP:
        copytree(ROOT / top, tmp_path / top, ignore=ignore_patterns("__pycache__"))
    files = [tmp_path / name for name in ("__init__.py", "__init__.pyi", "py.typed")]
    for name in ("pyproject.toml", "README.md", *(path.name for path in files)):
        copy(ROOT / name, tmp_path)
    files += [path for top in TOP for path in (tmp_path / top).rglob("*") if path.is_file()]
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        held = set(wheel.namelist())
    assert {f"carrierzoo/{path.relative_to(tmp_path).as_posix()}" for path in files} - held == set()


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    names = [x.name.lstrip("_") for tree in trees for x in tree.body if isinstance(x, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []
