"""Random solves on the kernel against backprop. `python -m tests.fused.random_fields` runs any others."""

import pytest

from tests.fused.operations import LOOKUPS, WINDOWS
from tests.fused.random_fields import TOLERANCE, RandomSolve


@pytest.mark.parametrize("seed", range(24))
def test_a_random_solve(seed):
    solve = RandomSolve(seed)
    assert solve.error() <= TOLERANCE, str(solve)


@pytest.mark.parametrize("kind", [LOOKUPS, WINDOWS], ids=["lookups", "windows"])
def test_every_operation_of_a_kind(kind):
    solve = RandomSolve(2, list(kind))
    assert solve.error() <= TOLERANCE, str(solve)
