"""Imports run one way, and the public names exist."""

import ast
import contextlib
import importlib
import os
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import nbtorch
from nbtorch.compat.released_paths import MOVED, SPLIT, present_path

PACKAGE = Path(nbtorch.__file__).parent
LAYERS = [
    {"errors", "randomness"},
    {"files", "layers", "parts"},
    {"checkpoint", "numerics"},
    {"optim", "metrics"},
    {"data"},
    {"signals"},
    {"results"},
    {"reading"},
    {"datasets"},
    {"training"},
    {"wording"},
    {"report"},
    {"models"},
    {"detection"},
    {"diagnosis"},
    {"forecasting"},
    {"monitoring"},
    {"identification"},
    {"operations"},
    {"cli"},
    {"compat"},
    {"__init__", "__main__"},
]
RELEASED_MODULES = (Path(__file__).parent / "fixtures" / "modules.txt").read_text(encoding="utf-8").split()


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


IMPORTS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports_of(path))
    for path in PACKAGE.rglob("*.py")
}


def room(module):
    return module.split(".")[1]


def layer(module):
    return next(n for n, rooms in enumerate(LAYERS) if room(module) in rooms)


def test_a_room_imports_only_from_those_above_it():
    upward = [
        f"{module} imports {imported}"
        for module, imports in IMPORTS.items()
        for imported in imports & IMPORTS.keys()
        if layer(imported) > layer(module) or (room(module) == "report" and room(imported) == "training")
    ]
    assert not upward


def test_no_modules_import_each_other():
    graph = {module: imports & IMPORTS.keys() for module, imports in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_only_the_commands_know_hydra():
    knowing = {
        module
        for module, imports in IMPORTS.items()
        if any(i.startswith(("hydra", "omegaconf")) for i in imports)
    }
    assert {room(module) for module in knowing} == {"cli"}


@pytest.mark.parametrize("name", nbtorch.__all__)
def test_a_public_name_exists_and_is_documented(name):
    assert getattr(nbtorch, name).__doc__
    assert f"`{name}`" in (PACKAGE.parent / "docs" / "reference.md").read_text(encoding="utf-8")


def test_no_extra_is_needed_to_look_for_a_part():
    program = """
import sys
sys.modules |= dict.fromkeys(["onnx", "onnxruntime", "onnxscript", "ray", "bibmon"])
from nbtorch.parts import registered
assert registered("Absent") is None
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_released_module_imports():
    for name in RELEASED_MODULES:
        if not name.endswith("__main__"):
            assert importlib.import_module(name).__doc__, name


@pytest.mark.parametrize("path", SPLIT)
def test_a_module_that_was_split_offers_the_names_of_its_parts(path):
    module = importlib.import_module(f"nbtorch.{path}")
    for successor in SPLIT[path]:
        names = dir(importlib.import_module(f"nbtorch.{successor}"))
        assert {name for name in names if not name.startswith("__")} <= set(dir(module))


@pytest.mark.parametrize("path", [*MOVED, "dynamics.structures", "data.reading.table", "plant.plant"])
def test_a_released_path_is_the_same_module(path):
    module = importlib.import_module(f"nbtorch.{path}")
    assert module is sys.modules[present_path(f"nbtorch.{path}")]
    assert module.__name__ == module.__spec__.name == present_path(f"nbtorch.{path}")


def test_the_package_does_not_use_its_released_paths():
    assert [name for imports in IMPORTS.values() for name in imports if present_path(name)] == []


def test_a_type_checker_sees_the_lazy_exports():
    api = pytest.importorskip("mypy.api")
    program = "import nbtorch\nreveal_type(nbtorch.Monitor())\nnbtorch.Absent"
    with contextlib.chdir(PACKAGE.parent):
        # Without the packages that are installed, of which torch alone takes mypy a minute.
        options = ["--config-file=", "--no-site-packages", "--follow-imports=silent", "--no-incremental"]
        report = api.run([*options, f"--cache-dir={os.devnull}", "-c", program])[0]
    assert 'Revealed type is "nbtorch.monitoring.monitor.Monitor"' in report
    assert 'has no attribute "Absent"' in report


def test_importing_the_package_does_not_wait_for_torch():
    program = "import sys, nbtorch; assert 'Monitor' in dir(nbtorch) and 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
