"""The errors of a solve that could not start or go on, and its warnings."""

import sys
import warnings


class SolverError(RuntimeError):
    """The state blew up, or an adaptive or implicit step failed. The message gives the time and what to change."""


class PerformanceWarning(UserWarning):
    """A field has done much work on the eager back end. The message says what keeps it there, and the fix."""


class FusedValueError(SolverError, ValueError):
    """Under `backend="fused"`, the solve met a value for which the kernel would not equal PyTorch."""

    def __str__(self) -> str:
        return f"backend='fused' cannot finish this solve, since {self.args[0]}. Use backend='auto' or 'eager'."


class LeftToEager(Exception):
    """The kernel gives a solve up, for the eager back end to start again. The argument is a clause that says why."""


class ReplayError(RuntimeError):
    """The recording of a field did not repeat the field's values."""

    def __str__(self) -> str:
        return (
            "The field's recording gives other values in the backward pass than the field gave in the forward pass, so "
            "the gradient would be wrong. The field changes tensors behind PyTorch's back, through NumPy or a C++ "
            "extension. Work on copies there, or use adjoint='autograd'."
        )


def fused_refusal(reason: str, cause: Exception | None = None) -> ValueError:
    """The error for a solve that the fused back end was asked for and cannot serve."""
    error = ValueError(f"backend='fused' cannot run this solve: {reason}. Use backend='auto' or 'eager'.")
    error.__cause__ = cause
    return error


def refusal(reason: str, fix: str = "") -> ValueError:
    """The error for a solve that the compiled back end cannot serve."""
    advice = f"{fix}, or use" if fix else "Use"
    return ValueError(f"backend='compiled' cannot run this solve: {reason}. {advice} backend='eager'.")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside liegrad and PyTorch."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("liegrad", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
