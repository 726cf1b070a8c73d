"""Compile a kernel with LLVM. That takes a fraction of a second and no C compiler, so nothing is kept on disk."""

import ctypes
import os
import sys
import threading
from typing import Any, NamedTuple

from llvmlite import binding

from liegrad.fused.interpreter import ENTRIES, module_for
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


_kernels: dict[Machine, Kernel] = {}
_building = [threading.Lock()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _building.__setitem__(0, threading.Lock()))


def kernel(machine: Machine) -> Kernel:
    """The kernel, built once in a process."""
    if machine not in _kernels:
        with _building[0]:
            if machine not in _kernels:
                _kernels[machine] = _build(machine)
    return _kernels[machine]


def _build(machine: Machine) -> Kernel:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(*processor(), jit=True)
    source = module_for(machine)
    source.triple, source.data_layout = target.triple, str(target.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    passes = binding.create_new_module_pass_manager()  # the code is vectorised already, and needs only its registers
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(target, binding.create_pipeline_tuning_options()))
    engine = binding.create_mcjit_compiler(module, target)
    engine.finalize_object()
    addresses = {name: engine.get_function_address(name) for name in ENTRIES}
    call, pack, collect = (
        ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * n)(addresses[name]) for name, n in ENTRIES.items()
    )
    return Kernel(call, pack, collect, addresses["run"], engine)
