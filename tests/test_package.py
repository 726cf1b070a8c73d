"""What `import liegrad` costs and promises."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import liegrad
from liegrad.former_names import MOVED

PACKAGE = Path(liegrad.__file__).parent
MAY_IMPORT = {
    "groups": set(),
    "capture": {"groups"},
    "lowering": {"groups"},
    "fused": {"lowering"},
    "solve": {"groups", "capture", "lowering", "fused"},
    "hamiltonian": {"groups", "capture", "lowering", "fused", "solve"},
    "c99": {"lowering"},
    "control": {"portable", "groups", "capture", "lowering", "fused", "c99", "solve", "hamiltonian"},
    "identify": {"groups", "capture", "solve"},
    "fields": {"recipes", "groups", "solve", "hamiltonian"},
    "density": {"groups", "capture", "solve", "fields"},
    "gauge": {"groups", "solve", "fields"},
    "data": {"groups"},
    "models": {"recipes", "portable", "groups", "solve", "hamiltonian", "control", "identify", "fields", "data"},
}


def test_importing_loads_no_heavy_library():
    heavy = "lightning", "hydra", "matplotlib", "llvmlite", "pandas", "scipy", "torch._dynamo"
    code = f"import sys, liegrad; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    nodes = [node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {name.split(".")[1] for name in modules if name.startswith("liegrad.")} <= MAY_IMPORT[layer] | {
        layer,
        "internals",
    }


def test_the_api_page_names_every_export():
    page = (Path(__file__).parents[1] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in liegrad.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("former", MOVED)
def test_a_former_module_holds_the_very_objects_of_its_successors(former):
    path = PACKAGE.parent / former.replace(".", "/")
    assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists(), "the row hides a real module"
    old, *homes = map(importlib.import_module, [former, *MOVED[former]])
    names = {name for home in homes for name, value in vars(home).items() if callable(value) and name[0] != "_"}
    for name in names:
        assert any(getattr(old, name) is vars(home).get(name) for home in homes), name


def imported_modules(path, known):
    """The modules of the package that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield from [module for module in (name, node.module) if module in known][:1]


def test_no_imports_form_a_circle():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graphlib.TopologicalSorter({name: set(imported_modules(path, paths)) for name, path in paths.items()}).prepare()
