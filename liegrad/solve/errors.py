"""The errors of a solve that could not start or go on."""


class SolverError(RuntimeError):
    """The state blew up, or an adaptive or implicit step failed. The message gives the time and what to change."""


def refusal(reason: str, fix: str = "") -> ValueError:
    """The error for a solve that the compiled back end cannot serve."""
    advice = f"{fix}, or use" if fix else "Use"
    return ValueError(f"backend='compiled' cannot run this solve: {reason}. {advice} backend='eager'.")
