"""Numbers and names as C source. A file that uses them defines the type `real` and then has `PRELUDE`."""

import math
import string
import textwrap
from collections.abc import Sequence

import numpy as np

PRELUDE = """\
#if {double}
#define LIBM(name) name
#define EITHER(wide, narrow) (wide)
#else
#define LIBM(name) name##f
#define EITHER(wide, narrow) (narrow)
#endif
#define R(number) ((real)(number))
"""
"""`double` names the macro that says whether `real` is double."""

_FLOAT = np.finfo(np.float32)
_HARMLESS = frozenset((string.ascii_letters + string.digits + " _-+.,:;()[]<>=#%&/|^~!'").encode())


def number(value: float) -> str:
    """The exact value. Where `real` is float and cannot hold it, the nearest that is neither zero nor infinite."""
    sign, size = "-" * (math.copysign(1, value) < 0), abs(value)
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else f"{sign}INFINITY"
    if size > float(_FLOAT.max) or 0 < size < float(_FLOAT.tiny):
        return f"{sign}EITHER({size!r}, {'FLT_MAX' if size > 1 else 'FLT_MIN'})"
    return repr(value)


def quoted(text: str) -> str:
    """A string literal of any text, in UTF-8. It can end neither itself nor a comment, and holds no trigraph."""
    return '"' + "".join(chr(x) if x in _HARMLESS else f"\\{x:03o}" for x in text.encode(errors="replace")) + '"'


def comment(*paragraphs: str) -> str:
    """A block comment. A paragraph that starts with a space keeps its lines. Text from outside must be `quoted`."""
    blocks = [x.splitlines() if x.startswith(" ") else textwrap.wrap(x, 110) for x in paragraphs if x]
    lines = [line for block in blocks for line in ("", *block)][1:]
    if len(lines) == 1:
        return f"/* {lines[0]} */"
    return "\n".join([f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:]), " */"])


class Tables:
    """The constant arrays of one file. Equal ones are written once."""

    def __init__(self) -> None:
        self._names: dict[bytes, str] = {}

    def name(self, values: Sequence[float] | np.ndarray) -> str:
        return self._names.setdefault(np.asarray(values, np.float64).tobytes(), f"table{len(self._names)}")

    def __len__(self) -> int:
        return len(self._names)

    def text(self, first: int = 0) -> str:
        """The definitions of the tables, from this one on."""
        texts = []
        for data, name in [*self._names.items()][first:]:
            numbers = [number(x) for x in np.frombuffer(data).tolist()]
            lines = ["    " + ", ".join(numbers[i : i + 5]) for i in range(0, len(numbers), 5)]
            texts.append(f"static const real {name}[{len(numbers)}] = {{\n" + ",\n".join(lines) + "\n};\n")
        return "".join(texts)
