"""Announcing and caching the compilation, on a kernel small enough to compile in each test."""

import ctypes
import shutil

import numba
import pytest
from numba.core import caching

from liegrad.fused import build
from liegrad.fused.lanes import pointer, routine


@routine
def third(address, like):
    pointer(address, like)[0] = 1 / 3


@pytest.fixture
def compiles(monkeypatch, tmp_path, caplog):
    """Build and check a kernel as a new process would, and return what was logged."""
    monkeypatch.setattr(build, "run", third)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def check(dtype="float32"):
        caplog.clear()
        number = {"float32": ctypes.c_float, "float64": ctypes.c_double}[dtype]
        result = number()
        build.kernel.__wrapped__(dtype).ctypes(ctypes.addressof(result))
        assert result.value == number(1 / 3).value
        return " ".join(record.message for record in caplog.records if record.levelname == "WARNING")

    return check


def test_only_the_first_compilation_of_each_dtype_is_announced(compiles):
    assert "Compiling" in compiles("float32")
    assert "float64" in compiles("float64")
    assert compiles("float32") == compiles("float64") == ""


def test_a_change_to_any_source_file_compiles_afresh(compiles, monkeypatch, tmp_path):
    compiles()
    sources = shutil.copytree(build.resources.files("liegrad.fused"), tmp_path / "sources")
    monkeypatch.setattr(build.resources, "files", lambda package: sources)
    assert build._fingerprint() == build._FINGERPRINT
    with (sources / "geometry.py").open("a") as file:
        file.write("\n")
    monkeypatch.setattr(build, "_FINGERPRINT", build._fingerprint())
    assert "Compiling" in compiles()


def test_a_damaged_cache_is_reported_and_passed_over(compiles, tmp_path):
    compiles()
    (data,) = tmp_path.rglob("*.nbc")
    data.write_bytes(data.read_bytes()[:100])
    assert "NUMBA_CACHE_DIR" in compiles()


def test_no_writable_folder(compiles, monkeypatch):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert "NUMBA_CACHE_DIR" in compiles()
