"""A later process runs other machine code than the one that compiled: the cached, once more optimised copy."""

import subprocess
import sys
from pathlib import Path

import torch

from liegrad.fields import MLPField, RigidBodyField
from liegrad.groups import SE3, SO3, Product, Rn
from tests.fused.solves import identical, solve


def every_path():
    """Results of solves that between them take each branch of the kernel."""
    torch.manual_seed(0)
    mixed, body, results = Product(SO3(), Rn(2), SE3()), Product(SE3(), Rn(6)), []
    for dtype in (torch.float32, torch.float64):
        for batch, retraction, options in (((1,), "exp", {}), ((15,), "cayley", {}), ((3,), "exp", {"checkpoints": 2})):
            t = torch.linspace(0, 1, 18)
            for field in (MLPField(mixed, (70, 9), inputs=2), RigidBodyField(body, (5,), "silu")):
                results += solve(field.to(dtype), field.group, batch, t, dtype, retraction=retraction, **options)
        results += solve(MLPField(mixed, ()).to(dtype), mixed, (20,), torch.tensor([0, 9]), dtype, method="euler")
    return results


def test_the_cached_kernel_loads_quietly_and_gives_the_same_bits(tmp_path):
    expected = every_path()
    script = (
        f"import torch; from tests.fused.test_later_process import every_path; torch.set_num_threads("
        f"{torch.get_num_threads()}); torch.save(every_path(), {str(tmp_path / 'results.pt')!r})"
    )
    child = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert child.returncode == 0 and "Compiling" not in child.stderr, child.stderr
    assert identical(torch.load(tmp_path / "results.pt"), expected)
