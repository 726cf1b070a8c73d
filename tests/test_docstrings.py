"""The examples in docstrings run, and print what they say. They may assume `import torch`."""

import doctest
import importlib
from pathlib import Path

import pytest
import torch

import liegrad

PACKAGE = Path(liegrad.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name), globs={"torch": torch}, verbose=False)
    assert attempted and not failed
