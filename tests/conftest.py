import os

import pytest
import torch

from liegrad.solve.backends import cache, slow_fields

if "PYTEST_XDIST_WORKER" in os.environ:  # workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    cache.programs.clear()  # so that no test's back end depends on the tests before it
    slow_fields._work.clear()


@pytest.fixture
def no_check(monkeypatch):
    """An export to C finds no compiler. Its check, which compiles the file twice, is most of its cost."""
    monkeypatch.setattr("liegrad.control.export.files.find_compiler", lambda: None)
