"""The C file: the routines as functions, and the loops over steps and over the columns of the Jacobians."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from liegrad.c99.function import Function
from liegrad.c99.text import PRELUDE, Tables
from liegrad.control.export.contents import Contents, Extra
from liegrad.control.export.header import header, signature, step_signatures
from liegrad.control.step_routines import Lowered
from liegrad.lowering.routine import Lowering
from liegrad.lowering.splitting import KEPT

_HELPERS = """\
static void assign(real *target, const real *source, int count)
{
    for (int i = 0; i < count; i++) target[i] = source[i];
}

static int broken(const real *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(x[i])) return 1;
    return 0;
}
"""


def _shared(lowering: Lowering, tensors: Sequence[Tensor]) -> np.ndarray:
    real = [
        torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in (tensors[i] for i in lowering.starts)
    ]
    return np.concatenate([np.zeros(0), *(x.to(lowering.dtype).flatten().numpy(force=True) for x in real)])


class _Writer:
    def __init__(self, name: str, contents: Contents) -> None:
        self.name, self.contents, self.tables = name, contents, Tables()
        self.nx, self.m = contents.offsets[-1], contents.routines.inputs
        self.signatures: dict[str, str] = {}

    def _parts(self, array: str, prefix: str = "") -> dict[str, str]:
        starts = zip(self.contents.routines.names, self.contents.offsets, strict=False)
        return {f"{prefix}{name}": f"{array} + {start}" for name, start in starts}

    def _functions(self, word: str, lowered: Lowered) -> list[Function]:
        shared = _shared(lowered.lowering, self.contents.routines.tensors)
        routines = {f"advance{word}": lowered.advance, f"push{word}": lowered.push}
        return [Function(name, routine, shared, self.tables) for name, routine in routines.items() if routine]

    def _steps(self, head: str, advance: Function, kept: int = 0, before: str = "", after: str = "") -> str:
        """A function that takes all the steps from x to next, with code `before` them and `after` each."""
        given = {"t": "&at", "h": "&h", "u": "u"} | self._parts("now")
        steps, nx = self.contents.steps, self.nx
        return f"""\
{head}
{{
    const real h = dt / {steps};
    real now[{nx}]{f", kept[{kept}]" * bool(kept)};
    int failed = 0;
    assign(next, x, {nx});
{before}    for (int k = 0; k < {steps}; k++) {{
        const real at = t + (real)k * h;
        (void)at, (void)u, (void)now; /* a field need not read them */
        assign(now, next, {nx});
        failed |= {advance.call(given, {KEPT: "kept"} | self._parts("next"))};
{after}    }}
    return failed || broken(next, {nx});
}}
"""

    def _jacobians(
        self,
        head: str,
        word: str,
        lowered: Lowered,
        shape: tuple[int, int],
        entry: str,
        given: Mapping[str, str],
        results: Mapping[str, str],
    ) -> str:
        """The same with the Jacobians, whose row i and column j is `entry`.

        `push` reads a column of them, followed by the variations of the other arguments, from `in`, and writes `out`.
        """
        (advance, push), (rows, columns) = self._functions(word, lowered), shape
        before = (
            f"for (int j = 0; j < {columns}; j++)\n    for (int i = 0; i < {rows}; i++) {entry} = (real)(i == j);\n"
        )
        after = f"""\
for (int j = 0; j < {columns}; j++) {{
    real in[{columns}], out[{rows}];
    for (int i = 0; i < {columns}; i++) in[i] = (real)(i == j);
    for (int i = 0; i < {rows}; i++) in[i] = {entry};
    (void)in;
    failed |= {push.call({KEPT: "kept", **given}, results)} || broken(out, {rows});
    for (int i = 0; i < {rows}; i++) {entry} = out[i];
}}
"""
        kept = len(lowered.advance.results.get(KEPT, ()))
        loops = self._steps(head, advance, kept, textwrap.indent(before, " " * 4), textwrap.indent(after, " " * 8))
        return f"{advance}\n{push}\n{loops}"

    def step(self) -> str:
        (advance,) = self._functions("", self.contents.routines.plain)
        return f"{advance}\n{self._steps(step_signatures(self.name)['step'], advance)}"

    def linearize(self) -> str:
        n, m, head = self.contents.group.dim, self.m, step_signatures(self.name)["linearize"]
        entry, given = f"*(j < {n} ? A + {n} * i + j : B + {m} * i + (j - {n}))", {"eta": "in", "d u": f"in + {n}"}
        return self._jacobians(
            head, "Tangent", self.contents.routines.on_group, (n, n + m), entry, given, {"eta": "out"}
        )

    def extra(self, extra: Extra) -> str:
        lowering, routine, tensors = extra.lowered()
        function = Function(f"{extra.name}Body", routine, _shared(lowering, tensors), self.tables)
        inputs, results = (
            {x: y.numel() for x, y in extra.inputs.items()},
            {x: len(y) for x, y in routine.results.items()},
        )
        head = self.signatures[extra.name] = signature(self.name, extra.name, inputs, results)
        starts = dict(zip(results, accumulate(results.values(), initial=0), strict=False))
        call = function.call({x: x for x in inputs}, {x: f"found + {at}" for x, at in starts.items()})
        lines = [
            f"real found[{sum(results.values())}]; /* so that a result may take the place of an argument */",
            f"const int failed = {call};",
            *(f"(void){x};" for x in inputs if x not in function.reads),
            *(f"assign({x}, found + {at}, {results[x]});" for x, at in starts.items()),
            f"return failed || broken(found, {sum(results.values())});",
        ]
        return f"{function}\n{head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"

    def casadi(self) -> str:
        """The functions that `casadi.external` looks for. It passes null for zeros, and for unwanted results."""
        name, nx, sizes = f"{self.name}_casadi", self.nx, self.contents.casadi_inputs
        columns, dt = sum(sizes.values()), f"{self.name.upper()}_DT"
        head = "static int differentiate(const real *x, const real *u, real t, real dt, real *next, real *J)"
        given = self._parts("in", "d ") | {"d u": f"in + {nx}", "d t": f"in + {nx + self.m}"}
        lowered, entry = self.contents.routines.on_entries, f"J[{nx} * j + i]"
        jacobians = self._jacobians(head, "Entries", lowered, (nx, columns), entry, given, self._parts("out", "d "))
        found = {x: f"arg[{i}] ? arg[{i}] : zeros" for i, x in enumerate(sizes)}
        arguments = f"{found['x']}, {found.get('u', 'zeros')}, *({found.get('t', 'zeros')}), {dt}"
        starts = accumulate(sizes.values(), initial=1)
        blocks = "".join(
            f"    if (res[{i}]) assign(res[{i}], w + {nx * at}, {nx * size});\n"
            for i, (at, size) in enumerate(zip(starts, sizes.values(), strict=False))
        )
        inputs, outputs = (
            {x: (size, 1) for x, size in sizes.items()},
            {f"jac_next_{x}": (nx, n) for x, n in sizes.items()},
        )
        call = "(const double **arg, double **res, long long *iw, double *w, int memory)"
        return f"""\
{jacobians}
static const real zeros[{max(sizes.values())}] = {{0}};

int {name}{call}
{{
    (void)iw, (void)memory;
    const int failed = {self.name}_step({arguments}, w);
    if (res[0]) assign(res[0], w, {nx});
    return failed;
}}

{_description(name, inputs, {"next": (nx, 1)}, nx)}
int jac_{name}{call}
{{
    (void)iw, (void)memory;
    const int failed = differentiate({arguments}, w, w + {nx});
{blocks}    return failed;
}}

{_description(f"jac_{name}", inputs | {"out_next": (nx, 1)}, outputs, nx * (1 + columns))}"""


def _description(
    name: str, inputs: Mapping[str, Sequence[int]], outputs: Mapping[str, Sequence[int]], work: int
) -> str:
    """The functions that tell CasADi the names and shapes of the arguments and results, which are dense."""
    text = ""
    for side, shapes in (("in", inputs), ("out", outputs)):
        patterns = ", ".join(f"{{{rows}, {columns}, 1}}" for rows, columns in shapes.values())
        names, known = ", ".join(f'"{x}"' for x in shapes), f"0 <= i && i < {len(shapes)}"
        text += f"""\
long long {name}_n_{side}(void) {{ return {len(shapes)}; }}

const char *{name}_name_{side}(long long i)
{{
    static const char *const names[] = {{{names}}};
    return {known} ? names[i] : 0;
}}

const long long *{name}_sparsity_{side}(long long i)
{{
    static const long long patterns[][3] = {{{patterns}}};
    return {known} ? patterns[i] : 0;
}}

"""
    sizes = {"arg": len(inputs), "res": len(outputs), "iw": 0, "w": work}
    body = "".join(f"    if ({x}) *{x} = {size};\n" for x, size in sizes.items())
    return text + f"int {name}_work({', '.join(f'long long *{x}' for x in sizes)})\n{{\n{body}    return 0;\n}}\n"


def texts(name: str, header_name: str, contents: Contents) -> tuple[str, str]:
    """The C file and its header.

    Raises:
        Unlowerable: with the reason.
    """
    writer, macro = _Writer(name, contents), name.upper()
    functions = "\n".join([writer.step(), writer.linearize(), *map(writer.extra, contents.extras)])
    tables, count = writer.tables.text(), len(writer.tables)
    casadi = writer.casadi()
    source = f"""\
/* Written by liegrad. {header_name} says how to use it. */
#include "{header_name}"

#include <float.h>
#include <math.h>

typedef {name}_real real;

{PRELUDE.format(double=f"{macro}_DOUBLE")}
{tables}
{_HELPERS}
{functions}
#ifdef {macro}_CASADI
{writer.tables.text(count)}
{casadi}#endif
"""
    return source, header(name, contents, writer.signatures)
