"""The error of the gate. It is apart from the gate, so that catching it does not load LLVM."""


class StorageError(RuntimeError):
    """A tensor does not hold the numbers that the kernel would read, or cannot take those that it would write."""
