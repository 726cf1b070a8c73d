"""The compiled back end gives what the eager one gives."""

import pytest
import torch

from liegrad import SO3
from liegrad.hamiltonian import MechanicalHamiltonian, hamiltonian_flow
from liegrad.solve.backends.compiled import inductor
from tests.groups.zoo import assert_close
from tests.hamiltonian.systems import F64, MOMENTS, state, times

G = SO3()


@pytest.fixture
def traces(monkeypatch):
    """The traced graphs run as they are, which tests all but Inductor itself, in a tenth of the time."""
    built = []

    def build(trace, device):
        built.append(trace)
        return lambda arguments: list(trace.graph(*arguments))

    monkeypatch.setattr(inductor, "build", build)
    return built


def compare(h, inputs, batch, t, **options):
    g0, mu0 = state(G, batch)
    results = []
    for backend in ("compiled", "eager"):
        g, mu = hamiltonian_flow(h, g0, mu0.requires_grad_(), t, G, retraction="cayley", backend=backend, **options)
        results.append((g, mu, *torch.autograd.grad(g.sum() + mu.sin().sum(), [mu0, *inputs])))
    assert_close(*results)


def test_machine_code_for_a_non_separable_hamiltonian():
    weight = times(0.3).requires_grad_()
    compare(lambda g, mu: (mu * mu).sum(-1) * (1 + weight * g[..., 0, 1]), [weight], 2, [0, 0.1, 0.3], order=1)


def test_the_mechanical_path_is_traced_once_for_any_batch_weights_and_times(traces):
    moments, lever = MOMENTS.clone().requires_grad_(), times(1, 2, 3).requires_grad_()
    h, counts = MechanicalHamiltonian(moments, lambda g: (g[..., 2, :] * lever).sum(-1)), []
    for batch, t in ((4, times(0, 0.1)), (5, times(0, 0.1, 0.15))):
        controls = torch.randn(len(t) - 1, batch, 3, dtype=F64, requires_grad=True)
        inputs = [moments, lever, controls, t.requires_grad_()]
        compare(h, inputs, batch, t, force=lambda t, g, mu, u: t * u - mu, controls=controls)
        counts.append(len(traces))
        lever.data.mul_(2)
    assert counts[0] == counts[1] > 0


def test_the_general_second_order_step_without_gradients(traces):
    def h(g, mu):
        return (mu * mu).sum(-1) * (2 + g[..., 2, 1])

    start, t = state(G, 2), times([0, 0], [0.1, -0.1])
    with torch.inference_mode():
        assert_close(
            *(hamiltonian_flow(h, *start, t, G, retraction="cayley", backend=b) for b in ("compiled", "eager"))
        )
    assert traces


def test_a_branch_on_values_is_refused(traces):
    with pytest.raises(ValueError, match="backend='compiled' cannot run"):
        hamiltonian_flow(lambda g, mu: mu.sum() * (1 if g[0, 0] > 0 else 2), *state(G), [0, 0.1], G, backend="compiled")
