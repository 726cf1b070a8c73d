"""Why a function has no program."""


class Unlowerable(Exception):
    """The message completes "it ...", and says what to change where that is known."""


class TooLarge(Unlowerable):
    def __init__(self) -> None:
        super().__init__("is too large for the kernel. At this size PyTorch's own operations have little overhead")


class MixesSamples(Unlowerable):
    def __init__(self, how: str = "") -> None:
        super().__init__(
            f"mixes the samples of its batch{how and f' ({how})'}. Name the last axes in sums, norms and indices; "
            "for bodies that interact, use Power"
        )


class Varies(MixesSamples):
    """Two nodes stand in the same place for the first two samples, as in a context with a batch axis."""

    def __init__(self, first: int, second: int) -> None:
        super().__init__("a tensor differs along only part of the batch, or is also used whole: .expand() it first")
        self.nodes = first, second
