"""Writes the C file and its header, once the compiled file has agreed with the system that it was made from."""

import ctypes
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from liegrad.c99.compiler import find_compiler, load
from liegrad.control.export.contents import Contents
from liegrad.control.export.source import texts
from liegrad.lowering.errors import Unlowerable
from liegrad.portable import replace_file


class Compiled:
    """A compiled file, called with tensors of one sample. A call that reports a failure gives NaN."""

    def __init__(self, library: ctypes.CDLL, name: str, contents: Contents, double: bool) -> None:
        self._library, self._name, self._contents = library, name, contents
        self._real: Any = ctypes.c_double if double else ctypes.c_float

    def call(self, function: str, arguments: list[Any], sizes: list[int]) -> list[Tensor]:
        """The results, of these sizes. An argument is a tensor, a number or None."""
        arrays = [
            np.array(x.numpy(force=True), self._real, order="C") if isinstance(x, Tensor) else x for x in arguments
        ]
        results = [np.zeros(size, self._real) for size in sizes]
        given = [x.ctypes if isinstance(x, np.ndarray) else x if x is None else self._real(x) for x in arrays + results]
        failed = getattr(self._library, f"{self._name}_{function}")(*given)
        return [torch.from_numpy(x).double() * (torch.nan if failed else 1) for x in results]

    def step(self, x: Tensor, u: Tensor | None, t: float, dt: float) -> Tensor:
        return self.call("step", [x, u, t, dt], [x.numel()])[0]

    def jacobians(self, x: Tensor, u: Tensor | None, t: float, dt: float) -> Tensor:
        """A beside B."""
        n, m = self._contents.group.dim, self._contents.routines.inputs
        _, a, b = self.call("linearize", [x, u, t, dt], [x.numel(), n * n, n * m])
        return torch.cat([a.view(n, n), b.view(n, m)], -1)

    def casadi_difference(self, x: Tensor, u: Tensor | None) -> float:
        """How far the Jacobians for CasADi are from central differences of the step, at t = 0 and along one line."""
        sizes, dt = self._contents.casadi_inputs, self._contents.dt
        at = {"x": x.flatten().double(), "u": u if u is None else u.flatten().double(), "t": torch.zeros(1).double()}
        point = torch.cat([y for name, y in at.items() if name in sizes and y is not None])
        arguments = [np.array(y.numpy()) for y in point.split([*sizes.values()])]
        blocks, work = [np.zeros((n, x.numel())) for n in sizes.values()], np.zeros(x.numel() * (1 + len(point)))
        pointers = [(ctypes.c_void_p * 4)(*(y.ctypes.data for y in arrays)) for arrays in (arguments, blocks)]
        getattr(self._library, f"jac_{self._name}_casadi")(*pointers, None, work.ctypes, 0)
        line = torch.arange(1, len(point) + 1).double().sin() * point.abs().clamp_min(1)

        def stepped(size: float) -> Tensor:
            moved = dict(zip(sizes, (point + size * line).split([*sizes.values()]), strict=True))
            return self.step(moved["x"], moved.get("u"), float(moved.get("t", 0)), dt)

        return difference(line @ torch.from_numpy(np.concatenate(blocks)), (stepped(1e-6) - stepped(-1e-6)) / 2e-6)


def difference(found: Tensor, expected: Tensor) -> float:
    """The largest, relative to the largest expected entry if that is over 1. NaN counts as infinite."""
    gap = (found.flatten() - expected.flatten()).abs().max() / expected.abs().max().clamp_min(1)
    return float(gap.nan_to_num(torch.inf, torch.inf))


def name_of(path: Path) -> str:
    """The prefix of the file's functions."""
    if path.suffix != ".c" or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]*", path.stem):
        raise ValueError(
            f"{path.name!r} cannot name a C file and its functions. Start with a letter, go on with letters, digits, "
            "'_', '-' or '.', and end in .c, as model.c does."
        )
    return re.sub("[.-]", "_", path.stem)


def write_files(
    path: Path,
    contents: Contents,
    check: Callable[[Compiled], float],
    at: tuple[Tensor, Tensor | None],
    tolerance: float,
) -> list[str]:
    """Write `path` and its header, and return lines that report on them.

    Args:
        check: how far a compiled file is from the system.
        at: a flat state and inputs, at which the Jacobians for CasADi are checked.
    """
    name, paths = name_of(path), [path, path.with_suffix(".h")]
    try:
        written = texts(name, paths[1].name, contents)
    except Unlowerable as error:
        raise ValueError(f"The field cannot be written as C, since it {error}.") from error
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".", ignore_cleanup_errors=True) as folder:
        drafts = [Path(folder, x.name).absolute() for x in paths]
        for draft, text in zip(drafts, written, strict=True):
            draft.write_text(text, encoding="ascii", newline="\n")
        report = _checked(drafts[0], name, contents, check, at, tolerance)
        for draft, target in zip(drafts, paths, strict=True):
            replace_file(draft, target)
    functions = ", ".join(f"{name}_{x}" for x in ("step", "linearize", *(extra.name for extra in contents.extras)))
    sizes = f"{contents.offsets[-1]} numbers with {contents.group.dim} coordinates"
    return [f"Functions: {functions}", f"The state is {sizes}, which {paths[1].name} describes.", report]


def _checked(
    source: Path,
    name: str,
    contents: Contents,
    check: Callable[[Compiled], float],
    at: tuple[Tensor, Tensor | None],
    tolerance: float,
) -> str:
    if (compiler := find_compiler()) is None:
        return "The file has NOT been checked, since there is no C compiler. Install gcc or clang, or set CC."
    found = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for kind, flag in (("double", "CASADI"), ("float", "DOUBLE=0")):
            library = load(compiler, source, Path(folder, f"{kind}.so"), [f"-D{name.upper()}_{flag}"])
            compiled = Compiled(library, name, contents, kind == "double")
            found[kind] = max(check(compiled), compiled.casadi_difference(*at) if kind == "double" else 0)
            if not found[kind] <= tolerance and (kind == "double" or not contents.double):
                raise ValueError(
                    f"Nothing was written: in {kind}, the C file differs from the model by {found[kind]:.1e}, and the "
                    f"tolerance is {tolerance:g}. Rounding grows quickly in an unstable system. If the difference is "
                    "small enough for you, raise the tolerance."
                )
    return f"The file is within {found['double']:.1e} of the model in double, and {found['float']:.1e} in float."
