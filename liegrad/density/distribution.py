"""A flow at one context, for code that expects `torch.distributions`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from liegrad.groups import Element


class FlowDistribution(Distribution):
    """What `Flow.distribution` returns. On a product, whose points are tuples, `event_shape` is empty."""

    has_rsample = True
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, flow: Any, context: Tensor | None) -> None:
        self._flow, self._context = flow, context
        batch = torch.Size() if context is None else context.shape[:-1]
        super().__init__(batch, torch.Size(getattr(flow.group, "shape", ())), validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Element:
        return self._flow.transport(self._flow.sample_base(sample_shape, self._context), self._context)

    def log_prob(self, value: Element) -> Tensor:
        return self._flow.log_prob(value, self._context)
