"""The paper's discrete principle, and the three places where it gives wrong numbers as printed. SO(3), Δt = 0.1."""

import re
from pathlib import Path

import pytest
import torch

from liegrad import SO3
from liegrad.control import initial_sensitivity, parameter_sensitivity
from liegrad.hamiltonian import hamiltonian_flow, solve_type2, symplectic_form
from liegrad.hamiltonian.diagnostics import linearization
from tests.groups.zoo import assert_close
from tests.hamiltonian.systems import F64, coupled, last, state, weights_for

G, DT, N = SO3(), 0.1, 5
T = DT * torch.arange(N + 1, dtype=F64)


def field(t, g, u):
    return 3 * (g.flatten() @ u).sin()


def cost(g):
    return g[0, 1] + g[2, 2] ** 2


def algorithms(g0, u, start_as_printed=False, pairing_as_printed=False):
    """Algorithms 1 and 2 line by line: the sensitivities to g₀ and to u."""
    g = [g0]
    for _ in range(N):
        g.append(g[-1] @ G.exp(DT * field(0, g[-1], u)))
    xi = [field(0, x, u) for x in [g0, *g[:-1]]]  # ξ_k = f(g_{k−1}); the paper takes f(g₀) for ξ₀
    end = field(0, g[N], u) if start_as_printed else xi[N]
    m = {N: G.dexp(-DT * end).mT @ G.covector(g[N], torch.func.grad(cost)(g[N]))}
    pulls = [torch.func.vjp(lambda x, u: field(0, x, u), x, u)[1] for x in g]
    for k in reversed(range(N)):
        known = G.dexp_inverse(DT * xi[k + 1]).mT @ m[k + 1] + DT * G.covector(g[k], pulls[k](m[k + 1])[0])
        m[k] = torch.linalg.solve(G.Ad(G.exp(DT * xi[k])).mT @ G.dexp_inverse(DT * xi[k]).mT, known)
    by_u = DT * sum(pulls[j](m[j if pairing_as_printed else j + 1])[1] for j in range(N))
    return G.dexp_inverse(-DT * xi[0]).mT @ m[0], by_u


@pytest.fixture
def problem():
    g0, u = G.random(dtype=F64), weights_for(G).requires_grad_()
    by_start = initial_sensitivity(field, cost, g0, T, G, args=(u,))[1]
    return g0, u.detach(), (by_start, parameter_sensitivity(field, cost, g0, T, G, parameters=u, args=(u,))[1])


def relative(found, exact):
    return float((found - exact).norm() / exact.norm())


def test_the_corrected_algorithms_are_the_public_functions(problem):
    g0, u, exact = problem
    assert_close(algorithms(g0, u), exact)


def test_misprint_in_the_terminal_momentum(problem):
    g0, u, exact = problem
    errors = list(map(relative, algorithms(g0, u, start_as_printed=True), exact))
    print(f"relative errors of the two gradients: {errors}")
    assert min(errors) > 0.005


def test_misprint_in_the_parameter_proposition(problem):
    g0, u, exact = problem
    error = relative(algorithms(g0, u, pairing_as_printed=True)[1], exact[1])
    print(f"relative error of the gradient: {error}")
    assert error > 0.1


def test_misprint_in_the_symplectic_form():
    """The printed Ω_k is a form in (g_k, m_k), so each is followed from step 1 to step 2 as a function of the start."""
    h, (g0, mu0) = coupled(G, weights_for(G)), state(G)

    def forms(k):
        def with_m(g, mu):
            g, mu = hamiltonian_flow(h, g, mu, T[: k + 1], G, order=1)
            return g[k], G.dexp(-G.log(g[k - 1].mT @ g[k])).mT @ mu[k]

        g, _ = hamiltonian_flow(h, g0, mu0, T[: k + 1], G, order=1)
        eta, dm = linearization(with_m, g0, mu0, G)[1].chunk(2)
        half = (G.dexp_inverse(-G.log(g[k - 1].mT @ g[k])).mT @ dm).mT @ eta
        mu, jacobian = linearization(
            lambda g, mu: last(G, hamiltonian_flow(h, g, mu, T[: k + 1], G, order=1)), g0, mu0, G
        )
        return half - half.mT, jacobian.mT @ symplectic_form(mu, G) @ jacobian

    printed, whole = (float((a - b).abs().max()) for a, b in zip(forms(1), forms(2), strict=True))
    print(f"change in one step: {printed} as printed, {whole} for the whole form")
    assert whole < 1e-14 < 0.01 < printed


def test_the_type_ii_solution_makes_the_discrete_action_stationary():
    """δs_d = ⟨μ_N, η_N⟩ for all variations with δg₀ = 0."""
    h, (g0, mu1) = coupled(G, weights_for(G)), state(G)
    g, mu = solve_type2(h, g0, mu1, T, G, order=1)
    m = (G.dexp(-G.log(g[:-1].mT @ g[1:])).mT @ mu[1:, :, None]).squeeze(-1).requires_grad_()
    eta = torch.zeros(N + 1, 3, dtype=F64, requires_grad=True)
    g = g @ G.exp(eta)
    action = (m * G.log(g[:-1].mT @ g[1:])).sum() - DT * h(g[:-1], m).sum()
    by_eta, by_m = torch.autograd.grad(action, (eta, m))
    assert_close(by_eta[N], mu1)
    assert max(by_eta[1:N].abs().max(), by_m.abs().max()) < 1e-13


def test_the_adjoint_hamiltonian_is_left_invariant_exactly_when_the_field_is():
    u, start = weights_for(G), state(G)
    hamiltonian_flow(lambda g, mu: mu @ field(0, g.mT @ g, u), *start, T[:2], G, left_invariant=True)
    with pytest.raises(ValueError, match="changes with g"):
        hamiltonian_flow(lambda g, mu: mu @ field(0, g, u), *start, T[:2], G, left_invariant=True)


def test_the_page_on_the_paper_names_tests_that_exist():
    tests = Path(__file__).parents[1]
    named = set(re.findall(r"`(test_\w+)`", (tests.parent / "docs/reference/paper.md").read_text(encoding="utf-8")))
    source = "".join(path.read_text(encoding="utf-8") for path in tests.rglob("test_*.py"))
    assert named
    assert named <= set(re.findall(r"^def (test_\w+)", source, re.MULTILINE))
