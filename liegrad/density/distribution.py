"""A flow at one context, for code that expects `torch.distributions`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from liegrad.density.context import Context, expanded_to, own_dims
from liegrad.groups import Element


class FlowDistribution(Distribution):
    """What `Flow.distribution` returns. On a product, whose points are tuples, `event_shape` is empty."""

    has_rsample = True
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, flow: Any, context: Context | None) -> None:
        self._flow, self._context = flow, context
        batch = flow.context_batch(context)
        super().__init__(batch, torch.Size(getattr(flow.group, "shape", ())), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "FlowDistribution":
        if self._context is not None:
            flow, dims = self._flow, own_dims(self._context, self._flow.context_dims)
            if not isinstance(self._context, Tensor):  # more batch axes in a dict must be declared
                flow = flow.on(flow.group, context_dims=dims)
            return FlowDistribution(flow, expanded_to(self._context, dims, batch_shape))
        wider = FlowDistribution(self._flow, None)
        Distribution.__init__(wider, torch.Size(batch_shape), self.event_shape, validate_args=False)
        return wider

    @property
    def support(self) -> constraints.Constraint:
        """The group, for which `torch.distributions` has no constraint."""
        return constraints.dependent(is_discrete=False, event_dim=len(self.event_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Element:
        shape = (*sample_shape, *(self.batch_shape if self._context is None else ()))
        return self._flow.transport(self._flow.sample_base(shape, self._context), self._context)

    def log_prob(self, value: Element) -> Tensor:
        log_p = self._flow.log_prob(value, self._context)
        return log_p.expand(torch.broadcast_shapes(log_p.shape, self.batch_shape))
