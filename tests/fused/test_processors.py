"""LIEGRAD_CPU_FEATURES, and kernels for other processors than this one."""

import pytest
from llvmlite import binding

from liegrad.fused import machine


@pytest.fixture
def chosen(monkeypatch):
    """What comes of the variable on a processor with AVX2 and without AVX-512."""
    has = {"sse2": True, "avx": True, "avx2": True, "fma": True, "avx512f": False, "avx512vl": False}
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: binding.FeatureMap(has))

    def choose(features):
        monkeypatch.setenv("LIEGRAD_CPU_FEATURES", features)
        return machine.processor.__wrapped__()[1]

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
