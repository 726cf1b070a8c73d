"""What the C file of a trained model has besides the step: `start` and `state`, and the meaning of its numbers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from liegrad.control.export.contents import Extra, flattened, unflattened
from liegrad.control.export.files import Compiled
from liegrad.data.windows import History, State
from liegrad.models.export.trial import Trial

_PHYSICAL = (
    "rotation is 3 x 3, from the body to the world. angular_velocity is in the body's frame, in rad/s. A position and "
    "a velocity are in the world's frame, in m and m/s."
)


def start_arguments(trial: Trial, sample: int) -> dict[str, Tensor]:
    """The arguments of the function `start` for one sample of a trial, each with a batch of one in front."""
    given = trial.first.parts() | ({} if trial.inputs is None else {"u": trial.inputs[0]})
    if trial.history is not None:
        states, t, inputs = trial.history
        past = states.parts() | ({} if inputs is None else {"u": inputs})
        past["t"] = t[:, None].expand(-1, len(trial.first.rotation))
        given |= {f"past_{name}": part.transpose(0, 1) for name, part in past.items()}
    return {name: part[sample : sample + 1].double().contiguous() for name, part in given.items()}


def start_from(given: Mapping[str, Tensor]) -> tuple[State, Tensor | None, History | None]:
    """Those arguments as `DiscreteModel.start` takes them."""
    first, history = State(**{name: given[name] for name in State._fields if name in given}), None
    if "past_t" in given:
        past = State(**{name: given[f"past_{name}"] for name in first.parts()})
        history = History(past, given["past_t"], given.get("past_u")).map(lambda part: part.transpose(0, 1))
    return first, given.get("u"), history


def extras(system: Any, given: Mapping[str, Tensor]) -> list[Extra]:
    """The functions `start` and `state` of a `DiscreteModel`."""
    names, group = [*given], system.group

    def start(*tensors: Tensor) -> tuple[Tensor]:
        return (flattened(group, system.start(*start_from(dict(zip(names, tensors, strict=True))))),)

    def state(x: Tensor) -> tuple[Tensor, ...]:
        return tuple(system.state(unflattened(group, x)).parts().values())

    about = ["The state x to step from, given a measured one. " + _PHYSICAL]
    about[0] += " Each holds one body after another." * bool(system.bodies)
    about[0] += " u holds the inputs that act at that moment." * ("u" in given)
    if "past_t" in given:
        about.append(
            f"Each past_ array holds the {system.model.history} samples before, oldest first. past_t has their times "
            "in seconds from the measured state, so they are negative."
        )
    parts = [name for name in State._fields if name in given]
    return [
        Extra("start", about, start, given, ["x"]),
        Extra("state", ["The physical state in x, as start takes it."], state, {"x": start(*given.values())[0]}, parts),
    ]


def description(system: Any) -> dict[str, Any]:
    """The `parts` and `notes` of the header."""
    model, each = system.model, f"for each of {system.bodies} bodies, " * bool(system.bodies)
    if model.positions:
        parts = [
            (
                "the pose, 4 x 4: [R p; 0 1], with R from the body to the world and p in m",
                "a turn in rad, then a shift in m",
            ),
            (
                "the angular velocity in rad/s, then the velocity in m/s, both in the body's frame",
                "added to the velocities",
            ),
        ]
    else:
        parts = [
            ("the rotation, 3 x 3, from the body to the world", "a turn in rad"),
            ("the angular velocity in the body's frame, in rad/s", "added to the angular velocity"),
        ]
    parts = [(each + held, each + meant) for held, meant in parts]
    if model.hidden_size:
        parts.append((getattr(model.field, "hidden_meaning", "the hidden state"), "added to the hidden state"))
    parts += [("the inputs of the step before", "added to those inputs")] * (len(system.group.factors) - len(parts))
    notes = [
        "Times are in seconds, and t counts from the start. Inputs are in the units of the training data. The model is "
        "accurate near the step that it was trained at."
    ]
    if model.up != "+z":
        notes.append(
            f"The data's world has {model.up} up, and so have the arguments of start and the results of state. In x "
            "the world is turned to have +z up, with the other two axes in cyclic order."
        )
    return {"parts": parts, "notes": notes}


def rollout(compiled: Compiled, trial: Trial, size: int) -> list[State]:
    """The states after each step of a trial, by the compiled file, whose state has `size` numbers."""
    shapes, dt, samples = [part.shape[1:] for part in trial.first.parts().values()], float(trial.dt), []
    for i in range(len(trial.first.rotation)):
        (x,), states = compiled.call("start", [*start_arguments(trial, i).values()], [size]), []
        for k in range(trial.steps):
            x = compiled.step(x, None if trial.inputs is None else trial.inputs[k, i], k * dt, dt)
            states.append(compiled.call("state", [x], [shape.numel() for shape in shapes]))
        samples.append(states)
    return [
        State(
            *(torch.stack(part).view(-1, *shape) for part, shape in zip(zip(*step, strict=True), shapes, strict=True))
        )
        for step in zip(*samples, strict=True)
    ]
