"""The score of the nano-drone identification benchmark (Busetto et al., arXiv 2512.14450)."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.data.windows import Batch, State, Windows
from liegrad.training.tasks.dynamics.scores import errors, rollouts_of, with_failures


@torch.no_grad()
def benchmark_scores(model: nn.Module, windows: Windows) -> dict[str, Any]:
    """`aligned_errors` of the model, and under "naive" those of holding the first state."""
    refuse_history(windows)
    scores = aligned_errors(lambda batch: with_failures(rollouts_of(model, batch), batch), windows)
    return scores | {"naive": aligned_errors(_held, windows)}


def refuse_history(windows: Windows) -> None:
    """The benchmark gives a model one state, and nothing from before it."""
    if windows.history:
        raise ValueError(
            "The nano-drone benchmark allows no history. Set data.history=0, or train without its score: "
            "add '~scorers.benchmark'."
        )


def aligned_errors(predict: Callable[[Batch], State], windows: Windows) -> dict[str, Any]:
    """Mean errors as result[alignment][part] = {"last": at the last step, "sum": over the steps, "by_step": each}.

    The alignment "own" compares each window with its own future. The published tables use "authors": the windows of
    all the runs are stacked, and step h of window k is compared with step 1 of window k + h − 1, wherever there is
    one. The two differ only near the end of a run, where that window belongs to the next run.
    """
    count, steps = len(windows), windows.horizon
    if count < steps:
        raise ValueError(f"The authors' alignment needs at least {steps} windows of {steps} steps, got {count}.")
    first_targets = windows.states.map(itemgetter(windows.starts + 1))
    sums: dict[str, dict[str, Tensor]] = {"authors": {}, "own": {}}
    for index in torch.arange(count).split(1024):
        batch = windows.gather(index)
        predicted = predict(batch).map(lambda part: part[1:])
        partner = index + torch.arange(steps).unsqueeze(-1)
        for alignment, truth, counted in (
            ("authors", first_targets.map(itemgetter(partner.clamp(max=count - 1))), partner < count),
            ("own", batch.states.map(lambda part: part[1:]), torch.ones_like(partner)),
        ):
            for name, error in errors(predicted, truth).items():
                sums[alignment][name] = sums[alignment].get(name, 0) + (error.double() * counted).sum(1)
    pairs = {"authors": count - torch.arange(steps), "own": torch.tensor(count)}
    return {
        alignment: {name: _summary(total / pairs[alignment]) for name, total in totals.items()}
        for alignment, totals in sums.items()
    }


def _held(batch: Batch) -> State:
    return batch.states.map(lambda part: part[:1].expand_as(part))


def _summary(by_step: Tensor) -> dict[str, Any]:
    return {"last": float(by_step[-1]), "sum": float(by_step.sum()), "by_step": by_step.tolist()}
