"""`DiscreteSystem` against `odeint`, and its C file against both."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch

from liegrad import SE3, SO3, SU, Product, Rn, SolverError, odeint
from liegrad.control import DiscreteSystem
from liegrad.control.export.contents import flattened
from liegrad.lowering.operations import ARITIES
from tests.control.compilers import STRICT, build, call, needs_compiler
from tests.control.test_linearize import F64, agree, differences, problem

NAMES = ['left */ int evil; /* "??/', "ω\n#error \\"]


def test_it_steps_any_batch_with_the_weights_as_they_were():
    field, g, u = problem(SO3(), 20)
    system = DiscreteSystem(field, SO3(), 0.2, 2, method="heun", step_size=0.1)
    for index in (0, slice(20)):
        found = system.linearize(g[index], u[index], t=0.3)
        agree(found, field, SO3(), g[index], u[index], 0.3, 0.2, method="heun", step_size=0.1)
        assert torch.allclose(system.step(g[index], u[index], 0.3), found[0], atol=1e-14)
    agree(system.linearize(g, u, dt=0.35), field, SO3(), g, u, 0, 0.35, method="heun", step_size=0.1)
    with torch.no_grad():
        field.net[0].weight.zero_()
    assert torch.equal(system.linearize(g, u, 0.3)[1], found[1]) and system.reason == ""

    system.step(g, u.requires_grad_(), 0.3).sum().backward()
    pulled = SO3().covector(found[0], torch.ones_like(g)).unsqueeze(-2) @ found[2]
    assert torch.allclose(u.grad, pulled.squeeze(-2), atol=1e-12)


def test_a_weight_that_is_expanded_to_the_batch_serves_any_batch():
    inner, g, u = problem(SO3(), 20)
    axis = torch.tensor([0.3, -0.2, 0.9], dtype=F64)

    def field(t, g, u):
        return torch.linalg.cross(axis.expand(*u.shape[:-1], 3), inner(t, g, u))

    system = DiscreteSystem(field, SO3(), 0.1, 2, dtype=F64, method="euler", backend="fused")
    agree(system.linearize(g, u), field, SO3(), g, u, 0, 0.1, method="euler")


def test_a_field_that_cannot_be_lowered_goes_through_odeint(tmp_path):
    def field(t, x, u):
        return u * x if x.sum() < 1e9 else x

    system, x, u = DiscreteSystem(field, Rn(2), 0.5, 2, dtype=F64), *torch.rand(2, 2, dtype=F64)
    agree(system.linearize(x, u), field, Rn(2), x, u, 0, 0.5)
    assert system.reason
    with pytest.raises(ValueError, match="cannot be written as C"):
        system.export(tmp_path / "model.c")
    with pytest.raises(ValueError, match="backend='fused' cannot"):
        DiscreteSystem(field, Rn(2), 0.5, 2, backend="fused")


def test_a_field_that_fails_while_it_is_recorded_is_told_what_it_was_given():
    weights = torch.eye(2, dtype=F64)
    with pytest.raises(RuntimeError, match=r"dtype=torch\.float32\. Pass"):
        DiscreteSystem(lambda t, x: x @ weights, Rn(2), 0.1)
    with pytest.raises(TypeError, match="inputs=0"):
        DiscreteSystem(lambda t, x, u: u, Rn(2), 0.1)


def test_a_field_that_reads_the_size_of_its_state_is_not_replayed_at_another(tmp_path):
    system, x = DiscreteSystem(lambda t, x: x / len(x), Rn(2), 0.1, method="euler"), torch.ones(2)
    assert torch.allclose(system.step(x), 1.05 * x) and torch.allclose(system.linearize(x)[1], 1.05 * torch.eye(2))
    with pytest.raises(ValueError, match="depends on the size of the batch"):
        system.export(tmp_path / "model.c")


def test_bad_arguments_are_named(tmp_path):
    system, x = DiscreteSystem(lambda t, x, u: u / x, Rn(2), 0.1, 2, method="euler"), torch.ones(2)
    for error, message, action in [
        (TypeError, "real tensor", lambda: system.step(x)),
        (ValueError, r"\(\*batch, m\) = \(2\)", lambda: system.step(x, torch.ones(3))),
        (TypeError, "made for torch.float32", lambda: system.step(x.double(), x)),
        (SolverError, None, lambda: system.step(0 * x, x)),
        (ValueError, "cannot name a C file", lambda: system.export(tmp_path / '1 "a".c')),
        (ValueError, "list of 2 names", lambda: system.export(tmp_path / "a.c", input_names=["one"])),
    ]:
        with pytest.raises(error, match=message):
            action()
    assert not [*tmp_path.iterdir()]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    field, g, u = problem(group := Product(SE3(), Rn(2)))
    system = DiscreteSystem(field, group, 0.02, 2, method="midpoint", step_size=0.01)
    path = tmp_path_factory.mktemp("c") / "my-robot.c"
    assert "within" in system.export(path, g, u, input_names=NAMES)
    return system, path, g, u


@needs_compiler
@pytest.mark.parametrize(("real", "error"), [(ctypes.c_double, 1e-12), (ctypes.c_float, 1e-5)])
def test_the_file_has_the_step_and_its_jacobians(exported, real, error):
    system, path, g, u = exported
    library, x = build(path, f"-DMY_ROBOT_DOUBLE={int(real is ctypes.c_double)}"), flattened(system.group, g)
    end, a, b = system.linearize(g, u, t=0.4, dt=0.015)
    status, *found = call(library, "my_robot_linearize", [x, u, 0.4, 0.015], [18, (8, 8), (8, 2)], real)
    assert status == 0
    for one, expected in zip(found, (flattened(system.group, end), a, b), strict=True):
        assert np.abs(one - expected.numpy()).max() < error
    assert np.abs(call(library, "my_robot_step", [x, u, 0.4, 0.015], [18], real)[1] - found[0]).max() < error
    moved = flattened(system.group, system.group.compose(g, system.group.exp(a[0])))
    assert np.abs(call(library, "my_robot_retract", [x, a[0]], [18], real)[1] - moved.numpy()).max() < error
    assert call(library, "my_robot_step", [x, u * torch.nan, 0.0, 0.02], [18], real)[0] == 1


@needs_compiler
def test_names_stay_text(exported, tmp_path):
    program = tmp_path / "names.c"
    program.write_text(
        '#include <stdio.h>\n#include "my-robot.h"\nint main(void) { const char *names[] = MY_ROBOT_INPUT_NAMES; '
        'printf("%s|%s", names[0], names[1]); return 0; }\n'
    )
    subprocess.run(["cc", *STRICT, "-I", exported[1].parent, program, "-o", tmp_path / "names"], check=True)
    assert subprocess.run([tmp_path / "names"], capture_output=True).stdout.decode().splitlines() == (
        "|".join(NAMES).splitlines()
    )


@needs_compiler
def test_casadi_has_the_jacobians_of_the_stored_entries_off_the_group_too(exported):
    casadi = pytest.importorskip("casadi")
    system, path, g, u = exported
    step = casadi.external("my_robot_casadi", str(build(path, "-DMY_ROBOT_CASADI")))
    assert step.name_in() == ["x", "u", "t"]
    x = flattened(system.group, g).numpy()
    assert np.allclose(
        step(x, u.numpy(), 0.3).full()[:, 0], flattened(system.group, system.step(g, u, 0.3)), atol=1e-13
    )
    z = casadi.MX.sym("z", 21)
    end = step(z[:18], z[18:20], z[20])
    both = casadi.Function("both", [z], [end, casadi.jacobian(end, z)])
    at = np.concatenate([x, u, [0.3]]) + np.random.default_rng(0).normal(0, 0.05, 21)
    expected = np.hstack([(both(at + d)[0] - both(at - d)[0]).full() / 2e-6 for d in 1e-6 * np.eye(21)])
    assert np.abs(both(at)[1].full() - expected).max() < 1e-8 and np.abs(expected[:, 20]).max() > 1e-4


@needs_compiler
@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="there is no compiler for a Cortex-M4")
def test_it_compiles_for_a_cortex_m4_and_calls_only_libm(exported, tmp_path):
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-DMY_ROBOT_DOUBLE=0"]
    subprocess.run(["arm-none-eabi-gcc", *STRICT, *target, "-c", exported[1], "-o", tmp_path / "a.o"], check=True)
    needed = subprocess.run(["arm-none-eabi-nm", "-u", tmp_path / "a.o"], capture_output=True, text=True).stdout
    assert set(needed.split()) - {"U"} <= {"sinf", "cosf", "sqrtf", "tanhf"}  # and so no arithmetic in double


def everything(t, x):
    a, b = x[..., :8], x[..., 8:]
    terms = [a.floor(), a.trunc(), a.round(), a.maximum(b), a.minimum(b), a.copysign(b), a.abs().sqrt(), a.exp()]
    terms += [a.expm1(), a.abs().log(), a.abs().log1p(), a.sigmoid(), a.erf(), a.fmod(b), a.hypot(b), a.atan2(b)]
    terms += [a.abs() ** b, torch.where(a <= b, a, -b), (a == b) + (a != b) * a.tanh(), a.cos() / b, a.clamp(max=1e300)]
    return torch.cat([sum(terms), a.flip(-1) * b[..., :1] - b], -1)


@needs_compiler
def test_every_operation_means_in_c_what_it_does_in_pytorch(tmp_path, no_check):
    from liegrad.c99.function import _EXPRESSIONS

    assert _EXPRESSIONS.keys() == ARITIES.keys()
    system = DiscreteSystem(everything, Rn(16), 1.0, dtype=F64, method="euler")
    assert "NOT been checked" in system.export(tmp_path / "all.c")
    x = torch.randn(16, dtype=F64, generator=torch.Generator().manual_seed(1))
    _, end, a, _ = call(build(tmp_path / "all.c"), "all_linearize", [x, None, 0.0, 1.0], [16, (16, 16), 0])
    assert np.allclose(end, x + everything(0, x), atol=1e-12)
    assert np.allclose(a, torch.eye(16) + torch.func.jacrev(everything, 1)(0, x), atol=1e-12)
    narrow = call(build(tmp_path / "all.c", "-DALL_DOUBLE=0"), "all_step", [x, None, 0.0, 1.0], [16], ctypes.c_float)
    assert np.allclose(narrow[1], end, atol=1e-4)


@needs_compiler
def test_a_complex_group_with_a_matrix_exponential(tmp_path, no_check):
    field, g, u = problem(group := SU(3))
    DiscreteSystem(field, group, 0.05, 2, method="euler").export(tmp_path / "link.c", g, u)
    _, end, a, b = call(
        build(tmp_path / "link.c"), "link_linearize", [flattened(group, g), u, 0.0, 3.0], [18, (8, 8), (8, 2)]
    )

    def step(g, u):
        return odeint(field, g, [0, 3.0], group, method="euler", controls=u[None], backend="eager")[-1].detach()

    assert np.allclose(end, flattened(group, step(g, u)), atol=1e-12)
    assert np.allclose(np.hstack([a, b]), differences(step, group, g, u), atol=1e-7)


@needs_compiler
def test_a_file_that_differs_from_its_system_is_not_written(tmp_path):
    (tmp_path / "model.c").write_text("the last good one")
    rate = [1.0]
    system = DiscreteSystem(lambda t, x: rate[0] * x, Rn(2), 0.1)
    rate[0] = 2.0  # which the check sees, and the recording does not
    with pytest.raises(ValueError, match="Nothing was written"):
        system.export(tmp_path / "model.c")
    assert [x.read_text() for x in tmp_path.iterdir()] == ["the last good one"]
