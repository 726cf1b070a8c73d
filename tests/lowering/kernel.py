"""Runs one function, and its gradient, through lowering and the kernel."""

import torch

from liegrad.fused.assembler import Assembler
from liegrad.fused.machine import Machine
from liegrad.fused.program import Memory, Schedule, array_of
from liegrad.lowering.routine import lower


def pulled(function, x, tensors, w):
    """function(x, *tensors), and the gradients of ⟨w, that⟩ in x and the tensors. None is zero."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        y = function(x, *tensors)
    if w is None or not y.requires_grad:
        return y.detach(), None, *[None] * len(tensors)
    return y.detach(), *torch.autograd.grad(y, [x, *tensors], w, allow_unused=True)


def on_kernel(function, x, tensors=(), w=None, axes=1, machine=None):
    """The same, where the first `axes` of x and of the result are the batch."""
    batch, dtype = x.shape[:axes], x.dtype.to_real()
    samples, arrays = batch.numel(), {}

    def traced(tensors, x, w):
        y, x_bar, *grads = pulled(function, x, tensors, w)
        arrays.update(
            {name: torch.empty(z.shape, dtype=z.dtype) for name, z in (("y", y), ("x bar", x_bar)) if z is not None}
        )
        return {"y": y, "x bar": x_bar}, [(i, grad) for i, grad in enumerate(grads) if grad is not None]

    lowering, routine = lower(lambda lowering: lowering.routine(traced, x=x, w=w), tensors, batch, dtype)
    code, memory = (
        Assembler(machine or Machine.of(dtype.itemsize, samples), lowering),
        Memory(lowering, tensors, samples),
    )
    for name, count in routine.inputs.items():
        code.load(name, count, name, blank=name == "w")
    code.call(routine)
    for name in routine.results:
        code.store(name, name)
    given = {name: array_of(z, samples) for name, z in {"x": x, "w": w, **arrays}.items() if z is not None}
    code.finish().run(memory, Schedule.of(0), given)
    return arrays["y"], arrays.get("x bar"), *memory.gradients()


def assert_lowered(function, x, tensors=(), axes=1, tolerance=1e-11, machine=None):
    w = torch.randn_like(pulled(function, x, tensors, None)[0])
    pairs = zip(on_kernel(function, x, tensors, w, axes, machine), pulled(function, x, tensors, w), strict=True)
    for found, expected in pairs:
        if expected is not None or found is not None:
            expected = torch.zeros_like(found) if expected is None else expected
            torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * max(1, expected.abs().max().item()))
