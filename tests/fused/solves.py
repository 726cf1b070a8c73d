"""Solve a random problem with any options, and return its outputs and all of its gradients."""

import torch

from liegrad import odeint
from liegrad.solve.form import FusedForm


def solve(field, group, batch, t, dtype=torch.float64, **options):
    generator = torch.Generator().manual_seed(1)
    start = [part.requires_grad_() for part in group.split(group.random(*batch, dtype=dtype, generator=generator))]
    leaves = [*start, *(field.tensors() if isinstance(field, FusedForm) else field.parameters())]
    if field.inputs:
        options["controls"] = torch.randn(len(t) - 1, *batch, field.inputs, dtype=dtype, generator=generator)
        leaves.append(options["controls"].requires_grad_())
    outputs = group.split(odeint(field, group.join(start), t.to(dtype), group=group, **options))
    cotangents = [torch.randn(output.shape, dtype=dtype, generator=generator) for output in outputs]
    gradients = torch.autograd.grad(outputs, [leaf for leaf in leaves if leaf.requires_grad], cotangents)
    return [*(output.detach() for output in outputs), *gradients]


def assert_close(results, expected, tolerance):
    for result, reference in zip(results, expected, strict=True):
        size = float(reference.detach().abs().max()) if reference.numel() else 0.0
        torch.testing.assert_close(result, reference, rtol=0, atol=tolerance * max(size, 1.0))


def assert_matches_backprop(field, group, batch, t, dtype=torch.float64, checkpoints=None, **options):
    expected = solve(field, group, batch, t, dtype, backend="eager", adjoint="autograd", **options)
    fused = solve(field, group, batch, t, dtype, backend="fused", checkpoints=checkpoints, **options)
    assert_close(fused, expected, 1e-12 if dtype == torch.float64 else 2e-5)


def identical(results, expected):
    return all(torch.equal(result, reference) for result, reference in zip(results, expected, strict=True))
