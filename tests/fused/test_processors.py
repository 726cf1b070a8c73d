"""LIEGRAD_CPU_FEATURES, and kernels for other processors than this one."""

import platform
import re

import pytest
import torch
from llvmlite import binding
from torch.nn import functional

from liegrad.fused import build, products
from liegrad.fused.interpreter import module_of
from liegrad.fused.machine import Machine, processor
from tests.lowering.kernel import assert_lowered


@pytest.fixture
def chosen(monkeypatch):
    """What comes of the variable on a processor with AVX2 and without AVX-512."""
    has = {"sse2": True, "avx": True, "avx2": True, "fma": True, "avx512f": False, "avx512vl": False}
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: binding.FeatureMap(has))

    def choose(features):
        monkeypatch.setenv("LIEGRAD_CPU_FEATURES", features)
        return processor.__wrapped__()[1]

    return choose


@pytest.mark.parametrize("features", ["", "+avx", "+avx,+avx2,+fma", "+avx2,-fma,-avx512f"])
def test_features_that_the_processor_has_are_taken(chosen, features):
    assert chosen(features) == chosen(features.replace(",", " , ").upper()) == features


@pytest.mark.parametrize(
    ("features", "problem"),
    [("+avx,+avx512vl", "lacks"), ("+avx3", "is no feature"), ("avx2", "does not start"), ("-sse2", "needs")],
)
def test_other_features_are_an_error(chosen, features, problem):
    with pytest.raises(ValueError, match=f"LIEGRAD_CPU_FEATURES.*{problem}"):
        chosen(features)


def layers(x, first, bias, second, gain):
    """Has dense layers, outer products with and without a bias, and formulas with and without sums."""
    hidden = functional.silu(functional.layer_norm(functional.linear(x, first, bias), (41,), gain))
    return functional.linear(hidden, second).tanh()


def assert_layers_lowered(machine):
    dtype = torch.float64 if machine.size == 8 else torch.float32
    tensors = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((41, 17), (41,), (35, 41), (41,))]
    x = torch.randn(machine.width + 3, 17, dtype=dtype)
    assert_lowered(layers, x, tensors, tolerance=1e-11 if machine.size == 8 else 1e-4, machine=machine)


@pytest.mark.parametrize("shape", [Machine(4, 32, 16, 32), Machine(8, 1, 8, 32), Machine(4, 8, 4, 16)])
def test_the_tiles_of_other_processors(shape):
    """LLVM splits a vector that is longer than a register, so any processor can run these."""
    assert_layers_lowered(shape)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="LLVM may lack the target")
def test_products_compile_for_avx512_with_their_sums_in_registers(monkeypatch):
    monkeypatch.setattr(build, "processor", lambda: ("skylake-avx512", ""))
    wide, target = Machine(4, 32, 16, 32), build.target_machine()
    kinds = [(products.dense, wide.tallest_panel), (products.transpose,)]
    kinds += [(products.outer, height, breadth) for breadth, height in wide.tallest_blocks.items()]
    for write, *details in kinds:
        assembly = target.emit_assembly(build.prepared(module_of(wide, write, details), target))
        assert "%zmm" in assembly
        assert not re.search(r"%zmm\d+, -?\d*\(%rsp\)", assembly)
