"""A perceptron that commutes with a finite group, by sharing its weights."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from liegrad.fields.body_symmetry import BodySymmetry, Matrices
from liegrad.fields.network import perceptron
from liegrad.groups.constants import Constant
from liegrad.solve.form import ACTIVATIONS


class TiedPerceptron(nn.Module):
    """f(source[k] x) = target[k] f(x) for each element k of ``body``, whatever the parameters.

    The group permutes the units of each hidden layer, which any activation commutes with. Only the first block of
    units has weights of its own: block a applies them to its input as moved by a. The result is an ordinary dense
    network, which costs no more to run than an untied one of the same widths.

    Args:
        body: the group.
        source, target: how it acts on the input and on the output, (order, n, n) each.
        hidden: the widths of the hidden layers, multiples of the group's order.
        activation: "tanh" or "silu".
        gain: a factor on the first values of the last layer's weights.
    """

    def __init__(
        self,
        body: BodySymmetry,
        source: Matrices,
        hidden: Sequence[int],
        target: Matrices,
        activation: str,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        untied = perceptron(source.shape[-1], hidden, target.shape[-1], activation)  # for its first values
        *layers, last = (layer for layer in untied if isinstance(layer, nn.Linear))
        for width in hidden:
            body.channels(width, "each hidden width")
        self.activation, self.order = activation, body.order
        self._source, self._target, self._regular = Constant(source), Constant(target), Constant(body.regular)
        kept = [layer.out_features // body.order for layer in layers]
        weights = [layer.weight[:rows] for layer, rows in zip(layers, kept, strict=True)]
        biases = [layer.bias[:rows] for layer, rows in zip(layers, kept, strict=True)]
        weights.append(gain * last.weight[:, : kept[-1] if kept else None])
        biases.append(torch.zeros_like(last.bias))
        self.weights, self.biases = (
            nn.ParameterList(tensor.detach().clone() for tensor in tensors) for tensors in (weights, biases)
        )

    def layers(self) -> tuple[list[Tensor], list[Tensor]]:
        """The weights (out, in) and biases (out,) of the dense network."""
        *inner, last = self.weights
        *offsets, offset = self.biases
        source, target, regular = (table.like(last) for table in (self._source, self._target, self._regular))
        biases = [*(bias.repeat(self.order) for bias in offsets), target.mean(0) @ offset]
        if not inner:
            return [equivariant_part(last, source, target)], biases
        weights = [(inner[0] @ source).flatten(0, 1)]
        for before, weight in pairwise(inner):
            blocks = weight.view(len(weight), self.order, len(before))
            weights.append((regular.mT.unsqueeze(1) @ blocks).reshape(-1, weight.shape[1]))
        return [*weights, (target.mT @ last).transpose(0, 1).flatten(1)], biases

    def forward(self, x: Tensor) -> Tensor:
        """(*batch, in) → (*batch, out)."""
        for depth, (weight, bias) in enumerate(zip(*self.layers(), strict=True)):
            x = functional.linear(ACTIVATIONS[self.activation](x) if depth else x, weight, bias)
        return x


def equivariant_part(matrix: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """The mean of target[k]ᵀ A source[k]: the nearest matrix to A that commutes with the group."""
    return (target.mT @ matrix @ source).mean(0)
