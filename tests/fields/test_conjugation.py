import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from liegrad import SO3, SU, MLPField, Power, odeint
from liegrad.fields import ConjugationField

F64 = torch.float64
T = torch.linspace(0, 1, 6, dtype=F64)
GROUPS = [SU(2), SU(3), SU(4), SU(6), Power(SU(2), 3), Power(SU(3), 2), Power(SU(3), 1)]


def scrambled(group, **options):
    field = ConjugationField(group, (16, 16), **options).double()
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.normal_(std=0.4)
    return field


@torch.no_grad()
def conjugation_error(field, group, x, u=None):
    g = group.random(3, dtype=F64)
    flow, conjugated = (odeint(field, start, T, group=group, controls=u) for start in (g, x @ g @ x.mH))
    assert (flow[-1] - g).abs().max() > 0.01
    return float((conjugated - x @ flow @ x.mH).abs().max())


@pytest.mark.parametrize("group", GROUPS, ids=repr)
def test_the_flow_commutes_with_conjugation(group):
    x = SU(group.shape[-1]).random(dtype=F64)
    assert conjugation_error(scrambled(group), group, x) < 1e-12
    assert conjugation_error(MLPField(group, (16,)).double(), group, x) > 1e-3


def test_time_controls_and_long_words_act_and_keep_the_symmetry():
    group = Power(SU(3), 2)
    field = scrambled(group, inputs=2, degree=4, time=True)
    u, g = torch.randn(5, 3, 2, dtype=F64), group.random(3, dtype=F64)
    assert conjugation_error(field, group, SU(3).random(dtype=F64), u) < 1e-12
    assert conjugation_error(field, group, SU(3).random(2, dtype=F64), u) > 1e-3  # each link by its own x
    rates = field(T[:3], g, u[0])
    torch.testing.assert_close(rates[2], field(T[2], g[2], u[0, 2]))
    assert (rates - field(T[5], g, u[0])).abs().max() > 1e-3
    assert (rates - field(T[:3], g, u[1])).abs().max() > 1e-3
    assert field(T[0], g[:0], u[0, :0]).shape == (0, 16)


@pytest.mark.parametrize(
    ("group", "free"), [(SU(2), 1), (SU(3), 2), (SU(5), 4), (Power(SU(2), 2), 6), (Power(SU(3), 2), 16)], ids=repr
)
def test_the_weights_reach_every_direction_that_the_symmetry_allows(group, free):
    """One link may move only along the n − 1 directions that commute with it. Two links may move in any."""
    field, g = scrambled(group), group.random(dtype=F64)

    def rates(bias):
        return torch.func.functional_call(field, {"network.4.bias": bias}, (T[0], g))

    assert torch.linalg.matrix_rank(torch.func.jacrev(rates)(field.network[-1].bias), rtol=1e-9) == free


@pytest.mark.parametrize("angles", [(0, 0, 0), (0.7, 0.7, -1.4), (2 * np.pi / 3,) * 3, (np.pi, np.pi, 0)])
def test_it_is_smooth_where_eigenvalues_coincide(angles):
    group = SU(3)
    field, x = scrambled(group), group.random(dtype=F64)
    g = x @ torch.exp(1j * torch.tensor(angles, dtype=F64)).diag() @ x.mH

    def nearby(eta):
        return field(T[0], g @ group.exp(eta))

    zero = torch.zeros(8, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(nearby, zero, fast_mode=True)
    assert torch.autograd.gradgradcheck(nearby, zero, fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda start: odeint(field, start, T[:2], group=group, method="heun")[-1], g.requires_grad_(), fast_mode=True
    )


def test_a_flow_learned_on_diagonal_matrices_holds_on_the_whole_group():
    """The descent of S = −Re tr g − |tr g|²/4, which SciPy follows in the eigenvalue angles."""
    group, t = SU(3), torch.tensor([0, 0.3])

    def descent(_, flat):
        z = np.exp(1j * flat.reshape(-1, 3))
        slope = (z * (1 + z.sum(-1, keepdims=True).conj() / 2)).imag
        return (slope.mean(-1, keepdims=True) - slope).ravel()

    angles = torch.linalg.eigvals(group.random(192, dtype=F64)).angle()
    ends = torch.tensor(solve_ivp(descent, (0, 0.3), angles.flatten(), rtol=1e-9, atol=1e-9).y[:, -1]).view(-1, 3)
    before, after = (torch.exp(1j * a.float()).diag_embed() for a in (angles, ends))
    x = group.random(64)
    start, truth = (x @ g[128:] @ x.mH for g in (before, after))

    field = ConjugationField(group, (16,))
    optimizer = torch.optim.Adam(field.parameters(), 0.05, betas=(0.8, 0.99))
    for _ in range(60):
        optimizer.zero_grad()
        end = odeint(field, before[:128], t, group=group, method="midpoint")[-1]
        (end - after[:128]).abs().square().mean().backward()
        optimizer.step()
    with torch.no_grad():
        predicted = odeint(field, start, t, group=group, method="midpoint")[-1]
    assert group.distance(predicted, truth).mean() < group.distance(start, truth).mean() / 20


def test_mistakes_are_named():
    for group in (SO3(), Power(SO3(), 2), SU):
        with pytest.raises(ValueError, match=r"lives on SU\(n\)"):
            ConjugationField(group)
    with pytest.raises(ValueError, match="degree must be 1 or more"):
        ConjugationField(SU(3), degree=0)
    with pytest.raises(ValueError, match="Lower degree"):
        ConjugationField(Power(SU(3), 8), degree=9)
    field = ConjugationField(SU(3))
    with pytest.raises(ValueError, match=r"shape \(\*batch, 3, 3\)"):
        field(T[0], SU(2).random())
    with pytest.raises(TypeError, match="complex"):
        field(T[0], torch.eye(3))
    with pytest.raises(ValueError, match="inputs=0"):
        field(T[0], SU(3).random(), torch.ones(1))
