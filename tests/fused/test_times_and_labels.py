"""Fields that treat t as a number, and whole numbers that belong to samples."""

import pytest
import torch

from liegrad import Rn, SolverError, SolverStats, odeint


def overwritten(t, x, table):
    y = x.clone()
    y[:, (t * 2).long()].mul_(2)
    return y


FIELDS = {
    "tensor of t": lambda t, x, table: x * torch.tensor([[t.sin(), table[0, 0], 2]], dtype=x.dtype),
    "new_tensor and full": lambda t, x, table: x.new_tensor([t, 1, t]) * table[0] + torch.full_like(x, t),
    "floor of a quotient": lambda t, x, table: x / 9 * ((t / 0.1).floor() + (t / 0.7 >= 1) + (t * 10 - 7 > 0)),
    "periodic": lambda t, x, table: x * table[0] / 9 * (t % 0.1 + torch.fmod(-t, 0.3) + t // 0.1 + -t % 0.2),
    "row of a table": lambda t, x, table: x * table[(t / 0.1).long()] + table[None, -1 - (t * 10).long(), :1],
    "list with an index": lambda t, x, table: table[0] * x[..., [(t * 2).long(), 0, 1]],
}


def solve(field, dtype, **options):
    torch.manual_seed(0)
    x, table = (torch.randn(n, 3, dtype=dtype, requires_grad=True) for n in (3, 12))
    t = (torch.arange(11, dtype=torch.float64) / 10).to(dtype)  # on the jumps, or one rounding away from them
    path = odeint(field, x, t, Rn(3), method="euler", args=(table,), **options)
    return path, *torch.autograd.grad(path.sin().sum(), (x, table), materialize_grads=True)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FIELDS)
def test_the_kernel_reads_t_as_pytorch_does(name, dtype):
    tolerance = 300 * torch.finfo(dtype).eps
    found, expected = solve(FIELDS[name], dtype, backend="fused"), solve(FIELDS[name], dtype, adjoint="autograd")
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)


def test_a_write_through_a_computed_index_is_refused():
    with pytest.raises(ValueError, match="writes in place"):
        solve(overwritten, torch.float64, backend="fused")


def test_an_index_that_leaves_its_table_is_an_error():
    with pytest.raises(SolverError):
        solve(lambda t, x, table: x * table[(t * 20).long()], torch.float64, backend="fused")


def test_the_labels_of_each_batch_are_inputs_of_one_program():
    x, table, stats = torch.randn(4, 3), torch.randn(5, 3, requires_grad=True), SolverStats()

    def field(t, x, labels, active):
        return torch.where(active[:, None], x.gather(1, labels[:, None] % 3) * table[labels], -x)

    for backend in "fused", "auto", "auto":  # the first lowers it
        args = torch.randint(1, 5, (4,)), torch.rand(4) < 0.5
        found = odeint(field, x, [0, 0.1], Rn(3), method="euler", args=args, backend=backend, stats=stats)[-1]
        expected = x + 0.1 * field(0, x, *args)
        assert stats.backend == "fused"
        torch.testing.assert_close(*((y, *torch.autograd.grad(y.sum(), table)) for y in (found, expected)))
