"""The error of a solve that could not go on."""


class SolverError(RuntimeError):
    """The state blew up, or an adaptive or implicit step failed. The message gives the time and what to change."""
