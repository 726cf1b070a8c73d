"""L-BFGS for losses that become very small."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn


class ScaledLBFGS(torch.optim.LBFGS):
    """`torch.optim.LBFGS` on ``scale`` times the loss.

    PyTorch's drops every curvature pair with ⟨y, s⟩ below 1e-10, so on the loss itself it stalls at about 1e-8.
    """

    def __init__(self, params: Iterable[nn.Parameter], scale: float = 1e12, **options: Any) -> None:
        super().__init__(params, **options)
        self.scale = scale

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Up to ``max_iter`` iterations. Returns the loss before them."""

        def scaled() -> Tensor:
            loss = closure()
            for parameter in self.param_groups[0]["params"]:
                if parameter.grad is not None:
                    parameter.grad.mul_(self.scale)
            return loss.detach() * self.scale

        return super().step(scaled) / self.scale
