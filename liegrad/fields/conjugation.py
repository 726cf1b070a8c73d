"""A field on SU(n) whose flow commutes with conjugation, for any weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from liegrad.fields.network import check_count, perceptron
from liegrad.groups import SU, Group, Power
from liegrad.groups.matrix_functions import trace
from liegrad.solve.form import check_inputs

_MOST_WORDS = 10_000


class ConjugationField(nn.Module):
    """A field on SU(n) whose flow commutes with conjugation, g ↦ x g x⁻¹, for any weights.

        hat(ξ) = Σ_w P(c_w · w),    c = MLP(traces of the words w, u, t)

    The words w are the products of up to ``degree`` links and inverse links: for one link, g, g², …. The coefficients c
    are complex, and P projects onto su(n). Conjugation leaves traces unchanged and conjugates each word, so it
    conjugates hat(ξ) too. No eigenvalue is computed, so the field is smooth everywhere.

    Args:
        group: ``SU(n)``, or ``Power(SU(n), links)`` for links that are all conjugated by the same x.
        hidden: the widths of the hidden layers.
        activation: "tanh" or "silu".
        inputs: the width of the held controls, such as a coupling.
        degree: the length of the longest word. By default n − 1, beyond which the powers of one link add nothing;
            with several links, at least 2.
        time: whether the network sees t.

    Examples:
        >>> from liegrad import SU
        >>> from liegrad.fields import ConjugationField
        >>> group, field = SU(3), ConjugationField(SU(3), hidden=(16,))
        >>> g, x = group.random(8), group.random()
        >>> moved = group.hat(field(0.0, x @ g @ x.mH))
        >>> torch.allclose(moved, x @ group.hat(field(0.0, g)) @ x.mH, atol=1e-5)
        True
    """

    _words: Tensor

    def __init__(
        self,
        group: Group,
        hidden: Sequence[int] = (64, 64),
        activation: str = "tanh",
        inputs: int = 0,
        *,
        degree: int | None = None,
        time: bool = False,
    ) -> None:
        super().__init__()
        link, links = (group.group, group.n) if isinstance(group, Power) else (group, 1)
        if not isinstance(link, SU):
            raise ValueError(f"ConjugationField lives on SU(n) or Power(SU(n), links), got {group!r}.")
        degree = max(link.shape[0] - 1, min(links, 2)) if degree is None else check_count("degree", degree)
        if degree < 1:
            raise ValueError("degree must be 1 or more: it is the length of the longest product of links.")
        self.group, self.degree, self.time = group, degree, time
        self.inputs = check_count("inputs", inputs)
        self._link, self._links = link, links
        words = _words(links, degree)
        self.register_buffer("_words", torch.tensor(words).T.contiguous(), persistent=False)
        self.network = perceptron(2 * len(words) + self.inputs + bool(time), hidden, 2 * len(words) * links, activation)

    def forward(self, t: Tensor | float, g: Tensor, u: Tensor | None = None) -> Tensor:
        """The body velocity (*batch, group.dim) at ``g`` under the controls ``u`` (*batch, inputs)."""
        check_inputs(0 if u is None else u.shape[-1], self.inputs)
        self.group._check_element(g)
        self.group._check_dtype(g, "g")
        n = g.shape[-1]
        links = g if isinstance(self.group, Power) else g.unsqueeze(-3)
        identity = torch.eye(n, dtype=g.dtype, device=g.device).expand(*links.shape[:-3], 1, n, n)
        letters = torch.cat([links, links.mH, identity], -3)
        words = letters.index_select(-3, self._words[0])
        for index in self._words[1:]:
            words = words @ letters.index_select(-3, index)
        traces = trace(words) / math.sqrt(n)
        features = [traces.real, traces.imag, *(() if u is None else (u,))]
        if self.time:
            now = torch.as_tensor(t, dtype=features[0].dtype, device=g.device)
            features.append(now.expand(traces.shape[:-1]).unsqueeze(-1))
        directions = self._link.vee(torch.cat([words, 1j * words], -3))
        weights = self.network(torch.cat(features, -1)).unflatten(-1, (self._links, directions.shape[-2]))
        return (weights @ directions).flatten(-2) / math.sqrt(words.shape[-3])

    def extra_repr(self) -> str:
        return f"{self.group!r}, inputs={self.inputs}, degree={self.degree}, time={self.time}"


def _words(links: int, degree: int) -> list[tuple[int, ...]]:
    """The reduced words of length 1..degree, with one of each word and its inverse, whose directions are the same.

    Letter k is link k, letter links + k is its inverse, and letter 2·links is the identity, which pads short words.
    """
    letters = 2 * links
    inverse = [(letter + links) % letters for letter in range(letters)]
    kept: list[tuple[int, ...]] = []
    level: list[tuple[int, ...]] = [()]
    for length in range(1, degree + 1):
        if len(kept) + links * (letters - 1) ** (length - 1) > _MOST_WORDS:
            raise ValueError(f"{links} links at degree {degree} make more than {_MOST_WORDS} words. Lower degree.")
        level = [(*word, new) for word in level for new in range(letters) if not word or word[-1] != inverse[new]]
        padding = (letters,) * (degree - length)
        kept += [word + padding for word in level if word < tuple(inverse[letter] for letter in reversed(word))]
    return kept
