"""A learnable group element."""

import torch
from torch import Tensor, nn

from liegrad.groups import Element, Group


class GroupParameter(nn.Module):
    """A learnable group element, such as the rotation at which a sensor is mounted.

    Call the module to get the element, which has the shape of `initial`. It is anchor·exp(ξ), where the coordinates ξ
    `(*batch, group.dim)` are an ordinary parameter that starts at zero. So any `torch.optim` optimiser can train it,
    and every value that it takes is on the group. Weight decay pulls it towards the anchor.

    Args:
        group: the group.
        initial: the first anchor, with any batch shape. By default the identity.

    Examples:
        >>> from liegrad import SO3
        >>> from liegrad.control import GroupParameter
        >>> mounting, target = GroupParameter(SO3()), SO3().exp(torch.tensor([0.0, 0.0, 0.4]))
        >>> SO3().squared_distance(mounting(), target).backward()
        >>> torch.optim.SGD(mounting.parameters(), lr=0.5).step()
        >>> torch.allclose(mounting(), target, atol=1e-6)
        True
    """

    def __init__(self, group: Group, initial: Element | None = None) -> None:
        super().__init__()
        if not isinstance(group, Group):
            raise TypeError(f"group must be a group such as SO3(), with its parentheses, got {group!r}.")
        self.group = group
        with torch.no_grad():
            anchor = group.identity() if initial is None else group.admit(initial, "initial")
        for i, part in enumerate(group.split(anchor)):
            # Complex entries are held as real pairs, which .double() and .to(dtype) convert like the coordinates.
            stored = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
            self.register_buffer(f"anchor_{i}", stored.detach().clone(memory_format=torch.contiguous_format))
        self.coordinates = nn.Parameter(self.get_buffer("anchor_0").new_zeros(*group.batch_shape(anchor), group.dim))

    def _anchors(self) -> list[Tensor]:
        stored = [getattr(self, f"anchor_{i}") for i in range(len(self.group.factors))]
        return [
            torch.view_as_complex(x) if f.is_complex else x for f, x in zip(self.group.factors, stored, strict=True)
        ]

    def forward(self) -> Element:
        """The element."""
        anchor = self.group.renormalize(self.group.join(self._anchors()))  # it may have been rounded in float32
        return self.group.compose(anchor, self.group.exp(self.coordinates))

    @torch.no_grad()
    def recenter(self) -> None:
        """Move the anchor to the element and ξ to zero. The element stays where it is.

        The chart of exp degenerates a full turn from the anchor, so call this between optimiser steps if the element
        travels that far. Called after every step of plain SGD, it gives the update g ← g·exp(−γ∇).
        """
        for anchor, part in zip(self._anchors(), self.group.split(self()), strict=True):
            anchor.copy_(part)
        self.coordinates.zero_()

    def extra_repr(self) -> str:
        return f"{self.group!r}, batch={tuple(self.coordinates.shape[:-1])}"
