import os

import pytest
import torch

from liegrad.solve.backends import cache

if "PYTEST_XDIST_WORKER" in os.environ:  # workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    cache._accounts.clear()  # so that no test's back end depends on the tests before it
