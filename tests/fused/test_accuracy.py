"""The kernel's elementary functions against mpmath."""

import mpmath
import pytest
import torch

from liegrad import odeint
from liegrad.groups import SE3, Rn
from liegrad.solve.form import FusedForm

EXACT = {"tanh": mpmath.tanh, "silu": lambda x: x / (1 + mpmath.exp(-x))}
pytestmark = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def unit_step(form, controls):
    """τ(ξ) for a form that reads only the controls."""
    start = form.group.identity(len(controls), dtype=controls.dtype)
    t = torch.tensor([0.0, 1.0], dtype=controls.dtype)
    return odeint(form, start, t, group=form.group, controls=controls[None], method="euler", backend="fused")[1]


@pytest.mark.parametrize("name", EXACT)
def test_activations(name, dtype):
    x = torch.cat([torch.logspace(-30, 1.9, 150), torch.linspace(0, 6, 300), torch.tensor([1e3, 1e30])]).to(dtype)
    x = torch.cat([x, -x]).requires_grad_()
    one, zero = torch.ones(1, 1, dtype=dtype), torch.zeros(1, dtype=dtype)
    y = unit_step(FusedForm(Rn(1), 1, (one, one), (zero, zero), name, columns=(1,)), x[:, None])[:, 0]
    (slope,) = torch.autograd.grad(y.sum(), x)
    with mpmath.workdps(60):
        values = [float(EXACT[name](mpmath.mpf(point))) for point in x.tolist()]
        slopes = [float(mpmath.diff(EXACT[name], mpmath.mpf(point))) for point in x.tolist()]
    eps = torch.finfo(dtype).eps
    torch.testing.assert_close(y.double(), torch.tensor(values, dtype=torch.float64), rtol=2.5 * eps, atol=1e-300)
    torch.testing.assert_close(slope.double(), torch.tensor(slopes, dtype=torch.float64), rtol=0, atol=20 * eps)


def test_exponential_at_all_angles(dtype):
    angles = torch.tensor([0, 1e-12, 1e-6, 1e-3, 0.049, 0.5, 1, 1.999, 2.001, 3, torch.pi, 6.2, 2 * torch.pi, 11])
    directions = torch.nn.functional.normalize(torch.randn(len(angles), 2, 3, dtype=dtype), dim=-1)
    xi = torch.cat([directions[:, 0] * angles[:, None], directions[:, 1]], -1)
    poses = unit_step(FusedForm(SE3(), 6, linear=torch.eye(6, dtype=dtype), columns=tuple(range(16, 22))), xi)
    for pose, generator, angle in zip(poses, SE3().hat(xi), angles, strict=True):
        with mpmath.workdps(40):
            exact = [[float(entry) for entry in row] for row in mpmath.expm(mpmath.matrix(generator.tolist())).tolist()]
        error = (pose.double() - torch.tensor(exact, dtype=torch.float64)).abs().max()
        assert error <= 2 * torch.finfo(dtype).eps * max(1, angle)
