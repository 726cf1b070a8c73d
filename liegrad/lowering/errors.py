"""Why a function has no program. Any other exception from lowering is a bug, and is never taken for a refusal."""


class Unlowerable(Exception):
    """The message completes "it ...", and says what to change where that is known."""


class RefusedValue(Unlowerable):
    """A running program has met a value for which it would not equal PyTorch. Its results must not be used."""


class TooLarge(Unlowerable):
    def __init__(self) -> None:
        super().__init__("is too large for the kernel. At this size PyTorch's own operations have little overhead")


class MixesSamples(Unlowerable):
    """One sample's result cannot be shown to depend on that sample alone."""

    template = (
        "mixes the samples of its batch{}. Name the last axes in sums, norms and indices; for bodies that interact, "
        "use Power"
    )

    def __init__(self, how: str = "") -> None:
        super().__init__(self.template.format(how and f" ({how})"))


class AcrossBatch(MixesSamples):
    """The function treats the batch axis in a way that a program cannot follow. Its samples may well stay apart."""

    template = (
        "works along the batch axis{}, and a program sees one sample at a time. Keep the batch on an axis of its own, "
        "and index, join and reorder only the other axes"
    )


class Varies(AcrossBatch):
    """Two different nodes stand in the same place for two samples, as they do in a tensor with a batch axis."""

    template = (
        "uses a tensor that differs between samples, and that is a constant, has only some of the batch axes, or is "
        "also used whole. Make it before the solve, .expand() it to all batch axes, and use only each sample's part"
    )

    def __init__(self, first: int, second: int) -> None:
        super().__init__()
        self.nodes = first, second
