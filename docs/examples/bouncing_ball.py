"""Events: a ball's restitution and drag, from the sound of its bounces.

A microphone gives the times of the first five bounces of balls that were dropped from known heights, and nothing else.
`solve_ivp` finds the model's bounces as events. Their times have exact gradients, so L-BFGS fits the two constants.
"""

import matplotlib.pyplot as plt
import torch

from liegrad import Event, Rn, solve_ivp

BOUNCES = 5


def drop(heights, restitution, drag, end=8.0):
    """The state is the height, the velocity and the number of bounces so far."""

    def fall(t, x):
        v = x[..., 1]
        return torch.stack([v, -9.81 - drag * v * v.abs(), torch.zeros_like(v)], -1)

    def bounce(t, x):
        return torch.stack([x[..., 0], -restitution * x[..., 1], x[..., 2] + 1], -1)

    floor = Event(lambda t, x: x[..., 0], reset=bounce, direction=-1)
    # Bounces would accumulate as the ball comes to rest, so it stops at the top of the hop after the last that we need.
    enough = Event(lambda t, x: torch.where(x[..., 2] < BOUNCES, 1.0, x[..., 1]), direction=-1)
    start = torch.stack([heights, 0 * heights, 0 * heights], -1)
    return solve_ivp(fall, start, [0.0, end], Rn(3), events=[floor, enough], dense=True)


def main(balls=16, steps=30):
    torch.manual_seed(0)
    heights, truth = (
        torch.linspace(0.5, 2.5, balls, dtype=torch.float64),
        torch.tensor([0.85, 0.1], dtype=torch.float64),
    )
    heard = drop(heights, *truth).event_times[0]  # (bounces, balls)
    heard = heard + 0.002 * torch.randn_like(heard)

    guess = torch.tensor([0.6, 0.01], dtype=torch.float64)
    logits = guess.logit().requires_grad_()
    optimizer = torch.optim.LBFGS([logits], max_iter=steps, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        misfit = (drop(heights, *logits.sigmoid()).event_times[0] - heard).square().mean()
        misfit.backward()
        return misfit

    optimizer.step(loss)
    found = logits.detach().sigmoid()
    print("Restitution {:.3f} and drag {:.3f}. The truth is {:.3f} and {:.3f}.".format(*found, *truth))

    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    t = torch.linspace(0, heard[-1, -1].item() + 0.1, 600, dtype=torch.float64)
    for label, constants, style in (("first guess", guess, ":"), ("fitted", found, "-")):
        axes.plot(t, drop(heights[-1], *constants)(t)[:, 0], style, label=label)
    axes.plot(heard[:, -1], torch.zeros(BOUNCES), "k^", label="bounces heard")
    axes.set(xlabel="time (s)", ylabel="height (m)")
    axes.legend()
    return {"found": found, "truth": truth}, figure


if __name__ == "__main__":
    main()[1].savefig("bouncing_ball.png")
