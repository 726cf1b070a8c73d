"""What a piece of Python code has names for, and whose code need not be read."""

import dis
import functools
import sys
import types
from itertools import pairwise
from typing import NamedTuple

from liegrad.program.calls import words

# Their code keeps nothing between calls that could change a result. Their objects are still looked into.
_STATELESS = words(
    """torch numpy scipy einops roma lightning pytorch_lightning lightning_fabric omegaconf _pytest builtins abc
    argparse bisect _bisect cmath collections _collections contextlib copy dataclasses decimal enum fractions
    functools _functools itertools logging math numbers operator _operator pathlib re string types typing
    warnings _warnings _thread _abc"""
)
_OWN_STATELESS = ("liegrad.groups", "liegrad.program", "liegrad.internals", "liegrad.solve.frontend")


class Mentions(NamedTuple):
    """What some code mentions. `whole` are the variables that it uses other than to get an attribute of them."""

    attributes: frozenset[str]
    globals: tuple[str, ...]
    whole: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=4096)
def mentions_of(code: types.CodeType) -> Mentions:
    inner = [mentions_of(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    whole = {"super"} & set(code.co_names) and set(code.co_varnames[:1])
    for step, following in pairwise(steps):
        if "LOAD_FAST" in step.opname or step.opname in ("LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME"):
            loaded = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            whole.update(loaded[:-1] if following.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR") else loaded)
    used = (step.argval for step in steps if "GLOBAL" in step.opname or step.opname == "LOAD_NAME")
    # A property of a library's class usually stands for the attribute with an underscore.
    attributes = frozenset([*code.co_names, *(f"_{name}" for name in code.co_names)])
    return Mentions(
        attributes.union(*(x.attributes for x in inner)),
        tuple(dict.fromkeys([*used, *(name for x in inner for name in x.globals)])),
        frozenset(whole).union(*(x.whole for x in inner)),
        frozenset(step.argval for step in steps if step.opname == "IMPORT_NAME").union(*(x.imports for x in inner)),
    )


@functools.lru_cache(maxsize=1024)
def is_stateless(module: str | None) -> bool:
    return module is not None and (module.partition(".")[0] in _STATELESS or module.startswith(_OWN_STATELESS))


def is_standard(module: str | None) -> bool:
    return module is not None and module != "__main__" and module.partition(".")[0] in sys.stdlib_module_names
