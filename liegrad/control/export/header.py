"""The header of an exported file, which is also its manual."""

from collections.abc import Mapping
from importlib.metadata import version
from itertools import accumulate

from liegrad.c99.text import comment, number, quoted
from liegrad.control.export.contents import Contents
from liegrad.solve.tableau import METHODS


def step_signatures(name: str) -> dict[str, str]:
    real, macro = f"{name}_real", name.upper()
    common = f"const {real} x[{macro}_NX], const {real} *u, {real} t, {real} dt,\n    {real} next[{macro}_NX]"
    return {
        "step": f"int {name}_step({common})",
        "linearize": f"int {name}_linearize({common}, {real} *A, {real} *B)",
    }


def signature(name: str, function: str, inputs: Mapping[str, int], results: Mapping[str, int]) -> str:
    """That of a further function, from the sizes of its arrays."""
    arrays = [f"const {name}_real {x}[{size}]" for x, size in inputs.items()]
    arrays += [f"{name}_real {x}[{size}]" for x, size in results.items()]
    return f"int {name}_{function}(\n    " + ",\n    ".join(arrays) + ")"


def _layout(contents: Contents) -> tuple[str, str]:
    """The tables of the state's entries and of its coordinates."""
    factors, offsets = contents.group.factors, contents.offsets
    starts, stored, tangent = [0, *accumulate(x.dim for x in factors)], [], []
    for i, factor in enumerate(factors):
        kind = f"{quoted(repr(factor))}, {' x '.join(map(str, factor.shape))}{' complex' * factor.is_complex}"
        held, meant = contents.parts[i] if contents.parts else (f"an element of {kind}", f"of {quoted(repr(factor))}")
        stored.append(f"  {f'x[{offsets[i]}..{offsets[i + 1] - 1}]':<14}{held}")
        tangent.append(f"  {f'eta[{starts[i]}..{starts[i + 1] - 1}]':<14}{meant}")
    return "\n".join(stored), "\n".join(tangent)


def header(name: str, contents: Contents, extras: Mapping[str, str]) -> str:
    """`extras` has the signature of each further function."""
    macro, method, m = name.upper(), contents.routines.method, contents.routines.inputs
    tableau = next((key for key, known in METHODS.items() if known == method.tableau), "a Runge-Kutta method")
    stored, tangent = _layout(contents)
    names, signatures = [*map(quoted, contents.input_names)], step_signatures(name)
    introduction = comment(
        f"One step of a dynamical system, and its Jacobians. Written by liegrad {version('liegrad')}.",
        "The functions allocate nothing, keep nothing between calls and need only libm. Each returns 0, or 1 if its "
        "results are not finite or must not be used. Matrices are stored row by row"
        + (", and a complex number as its real and then its imaginary part." if contents.group.is_complex else "."),
        "The state:",
        stored,
        "Its coordinates: a state near x is x exp(eta), so eta is in the body's frame.",
        tangent,
        "The inputs, which are held over a step:"
        if names
        else ""
        if m
        else "There are no inputs: u and B may be null.",
        "\n".join(f"  {f'u[{i}]':<14}{text}" for i, text in enumerate(names)),
        *contents.notes,
        f"Compile with -D{macro}_DOUBLE=1 for double, or with 0 for float. With -D{macro}_CASADI the file is in "
        f"double, and also has the external function {name}_casadi({', '.join(contents.casadi_inputs)}), which "
        f"steps by {macro}_DT and has the Jacobians of the stored entries.",
    )
    step = comment(
        f"The state after the time dt, by {contents.steps} step{'s' * (contents.steps > 1)} of {tableau}. "
        + ("The step starts at the time t. " if contents.timed else "t is not used. ")
        + "next may be x itself. x must lie on the group, and the step removes the rounding that would lead off it."
    )
    linearize = comment(
        "The same step with its Jacobians: from x exp(eta) under u + du, it ends at next exp(A eta + B du) to first "
        f"order. A is {macro}_DIM x {macro}_DIM, and B is {macro}_DIM x {macro}_NU."
    )
    further = "".join(f"{comment(*x.comment)}\n{extras[x.name]};\n\n" for x in contents.extras)
    listed = f"#define {macro}_INPUT_NAMES {{{', '.join(names)}}}\n" * bool(names)
    return f"""\
{introduction}
#ifndef {macro}_H
#define {macro}_H

#ifdef {macro}_CASADI
#undef {macro}_DOUBLE
#define {macro}_DOUBLE 1
#endif
#ifndef {macro}_DOUBLE
#define {macro}_DOUBLE {int(contents.double)}
#endif
#if {macro}_DOUBLE
typedef double {name}_real;
#else
typedef float {name}_real;
#endif

#define {macro}_NX {contents.offsets[-1]} /* the numbers in a state */
#define {macro}_DIM {contents.group.dim} /* its coordinates */
#define {macro}_NU {m} /* the inputs */
#define {macro}_DT (({name}_real){number(contents.dt)}) /* the step that the file was made for */
{listed}
#ifdef __cplusplus
extern "C" {{
#endif

{step}
{signatures["step"]};

{linearize}
{signatures["linearize"]};

{further}#ifdef __cplusplus
}}
#endif
#endif
"""
