"""Compile with LLVM: the interpreter, and each longer instruction when a program first has it.

The first takes a fraction of a second and the others milliseconds, with no C compiler. So nothing is kept on disk.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

from llvmlite import binding, ir

from liegrad.fused.interpreter import ENTRIES, module_for, module_of
from liegrad.fused.machine import Machine, processor

_C11_CLOCK = ctypes.cdll.ucrtbase._timespec64_get if sys.platform == "win32" else ctypes.CDLL(None).timespec_get
CLOCK = ctypes.cast(_C11_CLOCK, ctypes.c_void_p).value or 0
"""The address of C's `timespec_get`, by which the kernel knows when to pause."""


class Kernel(NamedTuple):
    """The functions of `interpreter.py`. Calling one releases the GIL."""

    call: Any
    pack: Any
    collect: Any
    address: int  # of the first
    owner: Any  # of the machine code


class Instruction(NamedTuple):
    """A function that the interpreter calls. Its machine code lasts as long as its owner."""

    address: int
    owner: Any


_kernels: dict[Machine, Kernel] = {}
_building = [threading.Lock()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _building.__setitem__(0, threading.Lock()))


def kernel(machine: Machine) -> Kernel:
    """The kernel, built once in a process."""
    if machine not in _kernels:
        with _building[0]:
            if machine not in _kernels:
                engine = compiled(module_for(machine))
                addresses = {name: engine.get_function_address(name) for name in ENTRIES}
                call, pack, collect = (
                    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * n)(addresses[name]) for name, n in ENTRIES.items()
                )
                _kernels[machine] = Kernel(call, pack, collect, addresses["run"], engine)
    return _kernels[machine]


@lru_cache(maxsize=256)
def instruction(machine: Machine, write: Callable[..., Any], *details: Hashable) -> Instruction:
    """The instruction that `write(tile, at, *details)` gives. All programs that have it share it."""
    with _building[0]:
        engine = compiled(module_of(machine, write, details))
        return Instruction(engine.get_function_address("instruction"), engine)


def target_machine() -> binding.TargetMachine:
    """What LLVM compiles for."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(*processor(), jit=True)


def prepared(source: ir.Module, target: binding.TargetMachine) -> binding.ModuleRef:
    """A module as LLVM's code generator takes it."""
    source.triple, source.data_layout = target.triple, str(target.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    passes = binding.create_new_module_pass_manager()  # the code is vectorised already, and needs only its registers
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(target, binding.create_pipeline_tuning_options()))
    return module


def compiled(source: ir.Module) -> binding.ExecutionEngine:
    """The machine code of a module."""
    target = target_machine()
    engine = binding.create_mcjit_compiler(prepared(source, target), target)
    engine.finalize_object()
    return engine
