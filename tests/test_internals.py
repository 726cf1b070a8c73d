"""A release of PyTorch in which a private interface is gone, or does something else."""

import ast
import inspect
import subprocess
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from torch.func import jacfwd, jacrev

from liegrad import SO, SO3, MLPField, Product, Rn, hamiltonian_flow, internals, odeint
from liegrad.groups.constants import Constant


def private_paths():
    """Each dotted name in the module that starts at PyTorch and ends in a private part or a function below one."""
    attributes = [node for node in ast.walk(ast.parse(inspect.getsource(internals))) if isinstance(node, ast.Attribute)]
    names = {ast.unparse(node) for node in attributes}
    names = {name for name in names if name.startswith(("torch.", "forward_ad.", "nn.")) and "(" not in name}
    return sorted(name for name in names if "._" in name and not name.endswith(("__", ".values")))


class Altered:
    """`target`, but with what lies at `path` replaced, or gone. PyTorch itself goes on seeing the real thing."""

    def __init__(self, target, path, *replacement):
        self._alteration = target, path, replacement

    def __getattr__(self, name):
        target, path, replacement = self._alteration
        if name != path[0]:
            return getattr(target, name)
        if len(path) > 1:
            return Altered(getattr(target, name), path[1:], *replacement)
        if not replacement:
            raise AttributeError(name)
        return replacement[0]


def results():
    """Values and derivatives of several kinds, which between them need every interface."""
    torch.manual_seed(0)
    group = Product(SO3(), Rn(2))
    g0, t = group.random(2, dtype=torch.float64), torch.tensor([0, 0.2, 0.5], dtype=torch.float64)
    w = torch.randn(9, 5, dtype=torch.float64, requires_grad=True)

    def end(w, **options):
        path = odeint(lambda t, g: (g[0].flatten(-2) @ w).tanh(), g0, t, group, method="heun", step_size=0.2, **options)
        return path[0][-1, :, 0, 1] + path[1][-1, :, 0]

    layer, network = torch.nn.Linear(5, 1).double(), MLPField(group, (3,)).double()

    def energy(g, mu):
        return mu.square().sum(-1) / 2 + layer((g.flatten(-2) @ w).sin())[..., 0]

    momentum = hamiltonian_flow(energy, g0[0], g0[0][:, 0], t / 10, SO3(), order=1)[1]
    return (
        torch.autograd.grad(end(w, checkpoints=1).sum(), w),
        torch.autograd.grad(odeint(network, g0, t, group)[1].sum(), list(network.parameters())),
        jacrev(end)(w.detach()),
        torch.autograd.grad(momentum.sum(), w),
        jacfwd(lambda x: SO(4).log(SO(4).exp(x)).square())(w.detach()[:6, 0] / 3),
    )


@pytest.fixture(scope="module")
def expected():
    assert not internals.unsound()
    return results()


def assert_exact_with_one_warning(monkeypatch, expected):
    monkeypatch.setattr(internals, "_verdict", internals._Verdict())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.testing.assert_close(results(), expected, atol=1e-12, rtol=1e-12)
    assert sum("has changed private interfaces" in str(x.message) for x in caught) == 1


@pytest.mark.parametrize("change", ["gone", "otherwise"])
@pytest.mark.parametrize("path", private_paths())
def test_solves_stay_exact_and_warn_once(monkeypatch, expected, path, change):
    root, *rest = path.split(".")
    other = -1 if path.endswith("level") else lambda *args: nullcontext()
    if path.endswith("get_unwrapped"):
        other = torch.numel
    if "._len_" in path:
        other = int
    replacement = [other] if change == "otherwise" else []
    monkeypatch.setattr(internals, root, Altered(getattr(internals, root), rest, *replacement))
    assert_exact_with_one_warning(monkeypatch, expected)


def test_every_stand_in_at_once(monkeypatch, expected):
    failing = {name: x._replace(check=lambda f: False) for name, x in internals._INTERFACES.items()}
    monkeypatch.setattr(internals, "_INTERFACES", failing)
    assert_exact_with_one_warning(monkeypatch, expected)


@pytest.mark.parametrize(
    "name",
    ["unwrapped", "transforms_active", "forward_mode_active", "run_backward", "add_all", "version", "module_tables"],
)
def test_stand_ins_that_know_the_answer_pass_the_same_check(name):
    interface = internals._INTERFACES[name]
    assert interface.check(interface.stand_in)


@pytest.mark.parametrize("name", ["version", "module_tables", "hook_tables"])
def test_an_attribute_that_says_nothing_is_noticed(name):
    assert not internals._INTERFACES[name]._replace(private=lambda x: 0).works()


@pytest.mark.parametrize("context", [torch.inference_mode, torch.no_grad, torch.autograd.forward_ad.dual_level])
def test_the_checks_do_not_depend_on_where_they_first_run(monkeypatch, context):
    monkeypatch.setattr(internals, "_verdict", internals._Verdict())
    with context(), torch.device("meta"):
        torch.vmap(lambda x: x * internals.unsound())(torch.ones(2))
    assert not internals.unsound()


def test_a_constant_is_plain_and_marked_wherever_it_is_first_used():
    constant, x = Constant([1.0, 2.0]), torch.ones(2)
    with torch.inference_mode():
        torch.func.vjp(lambda x: x * constant.like(x), x)
    table = constant.like(x)
    assert table._liegrad_constant and not table.is_inference() and torch.func.debug_unwrap(table) is table


def private_uses(path, known):
    """Where a file reaches into PyTorch. A private import inside a function is marked as late."""
    tree, roots = ast.parse(path.read_bytes()), {"torch"}
    at_top = set(tree.body)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.split(".")[0] == "torch":
                    roots.add(alias.asname or alias.name)
                    if "._" in name:
                        yield name if node in at_top else f"late {name}"
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
            owner = ast.unparse(node.value)
            if owner.split(".")[0] in roots or (node.attr in known and owner != "self"):
                yield ast.unparse(node)
        elif (
            isinstance(node, ast.Constant) and node.value in known and not hasattr(torch.ops.aten, node.value)
        ):  # for getattr and __dict__
            yield repr(node.value)


def test_no_other_module_touches_private_names():
    package, x = Path(internals.__file__).parent, torch.ones(1, requires_grad=True)
    examples = x, (2 * x).grad_fn, torch.nn.Module(), torch.nn.modules.module, torch.ops.aten.add.Tensor
    known = {name for example in examples for name in dir(example) if name[0] == "_" and not name.endswith("__")}
    known -= {"_save_to_state_dict", "_load_from_state_dict"}  # PyTorch documents these for subclasses to override
    found = {}
    for path in package.rglob("*.py"):
        name = path.relative_to(package).as_posix()
        if name != "internals.py" and "/compiled" not in name:  # PyTorch's compiler, loaded only when it is asked for
            uses = [
                x
                for x in private_uses(path, known)
                if not (name.startswith(("capture/", "lowering/")) and x.startswith("late "))
            ]
            found |= {name: uses} if uses else {}
    assert found == {}


def test_importing_needs_no_private_name():
    """Each name goes before liegrad is imported, and after PyTorch has taken what it needs of it."""
    paths = [path for path in private_paths() if path not in ("torch._C", "torch._C._functorch", "torch._C._autograd")]
    code = f"""
import torch
from torch import nn
from torch.autograd import forward_ad
for path in {paths[::-1]}:
    exec("del " + path)
import liegrad
"""
    subprocess.run([sys.executable, "-c", code], check=True)
