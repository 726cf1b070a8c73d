"""Runs one function, and its gradient, through lowering, the kernel and the reference interpreter."""

import numpy as np
import torch

from liegrad.fused.assembler import Assembler
from liegrad.fused.machine import Machine
from liegrad.fused.program import Memory, Schedule, array_of
from liegrad.lowering import reference
from liegrad.lowering.routine import lower


def pulled(function, x, tensors, w):
    """function(x, *tensors), and the gradients of ⟨w, that⟩ in x and the tensors. None is zero."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        y = function(x, *tensors)
    if w is None or not y.requires_grad:
        return y.detach(), None, *[None] * len(tensors)
    learned = [x, *(z for z in tensors if z.requires_grad)]
    grads = iter(torch.autograd.grad(y, learned, w, allow_unused=True))
    return y.detach(), *(next(grads) if z.requires_grad else None for z in (x, *tensors))


def lowered(function, x, tensors=(), w=None, axes=1):
    """The lowering and the routine of `pulled`, where the first `axes` of x and of the result are the batch."""

    def traced(tensors, x, w):
        y, x_bar, *grads = pulled(function, x, tensors, w)
        return {"y": y, "x bar": x_bar}, [(i, grad) for i, grad in enumerate(grads) if grad is not None]

    return lower(lambda lowering: lowering.routine(traced, x=x, w=w), tensors, x.shape[:axes], x.dtype.to_real())


def run_kernel(lowering, routine, tensors, inputs, machine=None):
    """The results of a routine by name, each in the form that PyTorch gave it, and the tensors' gradients."""
    samples, dtype = lowering.samples, lowering.dtype
    code = Assembler(machine or Machine.of(dtype.itemsize, samples), lowering)
    for name in routine.reads:
        code.load(name, routine.inputs[name], f"{name} given", blank=name == "w")
    code.call(routine)
    results = {}
    for name, (shape, kind) in routine.forms.items():
        code.store(name, name)
        results[name] = torch.empty(shape, dtype=kind if kind.is_complex else dtype)
    arrays = {name: array_of(z, samples) for name, z in results.items() if z.numel()}
    for name in routine.reads:
        own = inputs[name].numel() * (1 + inputs[name].is_complex()) > routine.inputs[name]
        arrays[f"{name} given"] = array_of(inputs[name].detach(), samples if own else 1)
    memory = Memory(lowering, tensors, samples)
    code.finish().run(memory, Schedule.of(0), arrays)
    return results, memory.gradients()


def run_reference(lowering, routine, tensors, inputs):
    """The same on the reference interpreter."""

    def shaped(numbers, shape, kind):
        x = torch.from_numpy(np.ascontiguousarray(numbers)).to(lowering.dtype)
        return torch.view_as_complex(x.reshape(*shape, 2)) if kind.is_complex else x.reshape(shape)

    arrays = {name: inputs[name].numpy(force=True) for name in routine.reads}
    results, gradients = reference.run(lowering, routine, [x.numpy(force=True) for x in tensors], arrays)
    pairs = enumerate(zip(gradients, tensors, strict=True))
    gradients = [shaped(grad, x.shape, x.dtype) if i in lowering.reached else None for i, (grad, x) in pairs]
    return {name: shaped(results[name], *form) for name, form in routine.forms.items()}, gradients


def on_kernel(function, x, tensors=(), w=None, axes=1, machine=None):
    """What `pulled` gives, from the kernel. Integers and booleans come as floats."""
    results, gradients = run_kernel(*lowered(function, x, tensors, w, axes), tensors, {"x": x, "w": w}, machine)
    return results["y"], results.get("x bar"), *gradients


def assert_lowered(function, x, tensors=(), axes=1, tolerance=1e-11, machine=None):
    """The kernel agrees with PyTorch, and with the reference interpreter."""
    w = torch.randn_like(pulled(function, x, tensors, None)[0])
    arguments = *lowered(function, x, tensors, w, axes), tensors, {"x": x, "w": w}
    outcomes = run_kernel(*arguments, machine), run_reference(*arguments)
    kernel, interpreted = ((results["y"], results.get("x bar"), *gradients) for results, gradients in outcomes)
    for found, *others in zip(kernel, pulled(function, x, tensors, w), interpreted, strict=True):
        for expected in others:
            if expected is not None or found is not None:
                expected = torch.zeros_like(found) if expected is None else expected
                scale = max(1, expected.abs().max().item())
                torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * scale)
