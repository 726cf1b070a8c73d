"""The kernel that runs programs: one interpreter for each dtype and tile width, written in LLVM and compiled once.

It knows nothing of groups or methods. Nothing else knows of LLVM.
"""
