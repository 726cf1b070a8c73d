"""The unconstrained network field."""

from collections.abc import Sequence

from torch import Tensor, nn

from liegrad.fields.network import check_count, perceptron, unpack
from liegrad.groups import Element, Group
from liegrad.solve.form import FusedForm, flatten_state


class MLPField(nn.Module):
    """A plain network as a field, on any group and with no symmetry built in.

    The network reads all entries of the state and then the controls, and returns the body velocity
    `(*batch, group.dim)`. It does not see the time.

    Args:
        group: the group of the state.
        hidden: the widths of the hidden layers. With none the field is affine.
        activation: "tanh" or "silu".
        inputs: the width of the held controls.

    Examples:
        >>> from liegrad import SO3, MLPField, odeint
        >>> field = MLPField(SO3(), hidden=(32,))
        >>> odeint(field, SO3().random(8), [0.0, 0.5, 1.0], SO3()).shape
        torch.Size([3, 8, 3, 3])
    """

    def __init__(
        self, group: Group, hidden: Sequence[int] = (64, 64), activation: str = "tanh", inputs: int = 0
    ) -> None:
        super().__init__()
        if not isinstance(group, Group):
            raise TypeError(f"group must be a group instance, such as SO3(), got {group!r}.")
        self.group = group
        self.inputs = check_count("inputs", inputs)
        entries = flatten_state(group, group.identity()).shape[-1]
        self.network = perceptron(entries + self.inputs, hidden, group.dim, activation)

    def forward(self, t: Tensor, g: Element, u: Tensor | None = None) -> Tensor:
        """The body velocity (*batch, group.dim) at the state ``g`` under the controls ``u`` (*batch, inputs)."""
        return self.network(flatten_state(self.group, g, u, self.inputs))

    def fused_form(self, group: Group) -> FusedForm:
        """This field as the fused back end runs it."""
        if group is not self.group and group != self.group:
            raise ValueError(f"the field was built for {self.group!r}, not for {group!r}")
        return FusedForm(group, self.inputs, *unpack(self.network))

    def extra_repr(self) -> str:
        return f"{self.group!r}, inputs={self.inputs}"
