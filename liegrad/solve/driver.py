"""The forward loop and the reverse loop of every solve. Each runs over one stretch of its steps.

The controller says which step comes next, and whether it is kept. The scheme takes it, and pulls a covector back over
it. Events cut it short, and outputs are read from its interpolant. With scheduled steps nothing is masked, and of all
this only the scheme is left.
"""

from liegrad.solve import events, outputs
from liegrad.solve.controllers.adaptive import Adaptive
from liegrad.solve.controllers.scheduled import Scheduled
from liegrad.solve.engine import Engine, Scope, Updates, choose, coordinates_like
from liegrad.solve.method import Method


def _controller(m: Method) -> Scheduled:
    return Scheduled() if m.scheduled else Adaptive()


def _carried(m: Method) -> list[str]:
    """The variables, besides the state, with which a run goes on from an earlier one."""
    return [*_controller(m).carried(m), *outputs.carried(m), *events.carried(m)]


def _saved(m: Method) -> list[str]:
    """What the tape holds of a step."""
    return ["g", "h", *m.scheme.saved, *_controller(m).saved(m), *outputs.saved(m), *events.saved(m)]


def forward(e: Engine) -> None:
    """Take the steps, write the results, and fill the tape."""
    m, controller = e.method, _controller(e.method)
    e.resume(["g", *m.scheme.carried])
    if not m.scheduled or m.scheme.iterates:
        e.load("limits", None, (4,))
    for _ in e.when("starts"):
        controller.begin(e)
        m.scheme.begin(e)
        outputs.begin(e)
        events.begin(e)
    for _ in e.when("resumes"):
        e.resume(_carried(m))
    for _ in controller.steps(e):
        m.scheme.step(e)
        for _ in controller.accepted(e):
            events.locate(e)
            outputs.fill(e)
            for _ in e.when("taped"):
                e.push(_saved(m))
            controller.advance(e)
            events.apply(e)
            for _ in e.when("renormalizes"):
                e.call(_renormalize)
            for _ in () if m.interpolates else e.when("output"):
                m.scheme.write(e)
    controller.finish(e)
    for _ in e.when("ends"):
        e.suspend(["g", *m.scheme.carried, *_carried(m)])


def backward(e: Engine) -> None:
    """Carry "mu", the covector of the loss at the state, from the last line to the first, and gather the gradients."""
    m, controller = e.method, _controller(e.method)
    carried = ["mu", *controller.carried_back(m)]
    controller.begin_back(e)
    for _ in e.when("starts"):
        e.call(_no_loss)
        m.scheme.begin_back(e)
    for _ in e.when("resumes"):
        e.resume(carried)
    for _ in controller.steps_back(e):
        for _ in () if m.interpolates else e.when("output"):
            e.load("g bar", "output", "g", "outputs bar")
            e.call(_add_loss)
        m.scheme.before_pop(e)
        e.pop(_saved(m), ahead=m.scheme.ahead)
        controller.recall(e)
        outputs.pull(e)
        events.pull(e)
        m.scheme.pullback(e)
        outputs.after_pullback(e)
        controller.gather(e)
    for _ in e.when("ends"):
        e.suspend(carried)


def _renormalize(x: Scope) -> Updates:
    tidy = [c.group.renormalize(g) for c, g in zip(x.method.atlas.charts, x["g"], strict=True)]
    return {"g": choose(x["renormalizes"], tidy, x["g"]) if x.method.per_sample else tidy}


def _no_loss(x: Scope) -> Updates:
    return {"mu": x.method.atlas.split(coordinates_like(x["g"]).new_zeros(*x.batch, x.method.group.dim))}


def _add_loss(x: Scope) -> Updates:
    each = zip(x.method.atlas.charts, x["mu"], x["g"], x["g bar"], strict=True)
    return {"mu": [mu if grad is None else mu + c.group.covector(g, grad) for c, mu, g, grad in each]}
