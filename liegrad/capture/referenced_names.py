"""The attributes and globals that a piece of Python code refers to, and the libraries whose code need not be read."""

import dis
import functools
import re
import sys
import types
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from liegrad.capture.calls import words

# Their code keeps nothing between calls that could change a result. Their objects are still looked into.
_STATELESS = words(
    """torch numpy scipy einops roma lightning pytorch_lightning lightning_fabric omegaconf _pytest builtins abc
    argparse bisect _bisect cmath collections _collections contextlib copy dataclasses decimal enum fractions
    functools _functools itertools logging math numbers operator _operator re string types typing
    warnings _warnings _thread _abc colorsys graphlib heapq _heapq inspect json _json keyword pprint reprlib
    statistics struct _struct textwrap unicodedata"""
)
_OWN_STATELESS = tuple(
    f"liegrad.{name}"
    for name in words("groups capture lowering internals solve.frontend solve.arguments hamiltonian.system")
)


_ANY_NAME = words("vars __dict__ attrgetter methodcaller children modules named_children named_modules get_submodule")


class References(NamedTuple):
    """The names that some code refers to.

    Attributes:
        whole: the variables that it uses other than to get an attribute of them.
        any_name: whether it may reach attributes that it has no name for.
    """

    attributes: frozenset[str]
    globals: tuple[str, ...]
    whole: frozenset[str]
    imports: frozenset[str]
    any_name: bool


@functools.lru_cache(maxsize=4096)
def references_of(code: types.CodeType) -> References:
    inner = [references_of(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    whole = {"super"} & set(code.co_names) and set(code.co_varnames[:1])
    for step, following in pairwise(steps):
        if "LOAD_FAST" in step.opname or step.opname in ("LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME"):
            loaded = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            whole.update(loaded[:-1] if following.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR") else loaded)
    used = (step.argval for step in steps if "GLOBAL" in step.opname or step.opname == "LOAD_NAME")
    # A property of a library's class usually stands for the attribute with an underscore.
    attributes = frozenset([*code.co_names, *(f"_{name}" for name in code.co_names)])
    looked_up = {
        _name_looked_up(steps[i + 1 :]) for i, step in enumerate(steps) if step.argval in ("getattr", "setattr")
    }
    return References(
        attributes.union(filter(None, looked_up), *(x.attributes for x in inner)),
        tuple(dict.fromkeys([*used, *(name for x in inner for name in x.globals)])),
        frozenset(whole).union(*(x.whole for x in inner)),
        frozenset(step.argval for step in steps if step.opname == "IMPORT_NAME").union(*(x.imports for x in inner)),
        None in looked_up or not _ANY_NAME.isdisjoint(code.co_names) or any(x.any_name for x in inner),
    )


def _name_looked_up(steps: Sequence[dis.Instruction]) -> str | None:
    """The name in `getattr(a.b, "name")` or `getattr(a.b, "name", 0)`, from the steps after `getattr`. Else None."""
    steps = [step for step in steps[:12] if step.opname not in ("PUSH_NULL", "PRECALL", "LOAD_ATTR")]
    kinds = " ".join(step.opname for step in steps[:4])
    literal = re.match(r"LOAD_(FAST|FAST_BORROW|DEREF|GLOBAL) LOAD_CONST (LOAD_\w+ )?CALL", kinds)
    return steps[1].argval if literal and isinstance(steps[1].argval, str) else None


@functools.lru_cache(maxsize=1024)
def is_stateless(module: str | None) -> bool:
    return module is not None and (module.partition(".")[0] in _STATELESS or module.startswith(_OWN_STATELESS))


def is_standard(module: str | None) -> bool:
    return module is not None and module != "__main__" and module.partition(".")[0] in sys.stdlib_module_names
