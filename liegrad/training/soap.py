"""Adam in the eigenvectors of each weight matrix's gradient covariances (SOAP; Vyas et al., arXiv 2409.11321)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LARGEST_SIDE = 1024


class Soap(torch.optim.Optimizer):
    """For small networks whose loss is badly conditioned. What is no matrix, or is a large one, gets plain AdamW.

    Args:
        params, lr, betas, eps, weight_decay: as for `torch.optim.AdamW`. The covariances decay by the second beta.
        refresh: the steps between updates of the eigenvectors.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 0.003,
        betas: tuple[float, float] = (0.95, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        refresh: int = 40,
    ) -> None:
        if not (lr >= 0 and weight_decay >= 0 and refresh >= 1 and all(0 <= beta < 1 for beta in betas)):
            raise ValueError("Soap needs lr and weight_decay of 0 or more, betas from 0 to below 1, and refresh >= 1.")
        super().__init__(params, dict(lr=lr, betas=betas, eps=eps, weight_decay=weight_decay, refresh=refresh))  # noqa: C408

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    _update(parameter, parameter.grad, self.state[parameter], group)
        return loss


def _update(parameter: Tensor, gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    first, second = group["betas"]
    if not state:
        state.update(count=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
        if parameter.dim() == 2 and max(parameter.shape) <= _LARGEST_SIDE and not parameter.is_complex():
            for side, size in zip(("left", "right"), parameter.shape, strict=True):
                state[side] = torch.eye(size, dtype=parameter.dtype, device=parameter.device)
                state[f"{side}_covariance"] = torch.zeros_like(state[side])
    count = state["count"] = state["count"] + 1
    if turned := "left" in state:
        state["left_covariance"].addmm_(gradient, gradient.T, beta=second, alpha=1 - second)
        state["right_covariance"].addmm_(gradient.T, gradient, beta=second, alpha=1 - second)
        if count % group["refresh"] == 0:
            _refresh(state)
        gradient = state["left"].T @ gradient @ state["right"]
    state["mean"].lerp_(gradient, 1 - first)
    state["square"].mul_(second).addcmul_(gradient, gradient.conj(), value=1 - second)
    scale = (1 - second**count) ** 0.5
    change = state["mean"] / state["square"].sqrt().add_(group["eps"] * scale)
    change = state["left"] @ change @ state["right"].T if turned else change
    parameter.mul_(1 - group["lr"] * group["weight_decay"]).add_(
        change, alpha=-group["lr"] * scale / (1 - first**count)
    )


def _refresh(state: dict[str, Any]) -> None:
    """One round of orthogonal iteration. The moments, which are kept in the eigenvectors' axes, turn with them."""
    turns = []
    for side in ("left", "right"):
        old, covariance = state[side], state[f"{side}_covariance"]
        moved = covariance @ old
        sizes = (old * moved).sum(0)
        moved = moved / sizes.amax().clamp_min(1e-30) + 1e-6 * old  # directions without a gradient stay as they are
        state[side] = torch.linalg.qr(moved[:, sizes.argsort(descending=True)]).Q.contiguous()
        turns.append(state[side].T @ old)
    state["mean"] = turns[0] @ state["mean"] @ turns[1].T
    state["square"] = turns[0].square() @ state["square"] @ turns[1].square().T
