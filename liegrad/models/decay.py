"""Which parameters weight decay leaves alone."""

from torch import nn


def undecayed_parameters(root: object) -> list[nn.Parameter]:
    """The parameters that ``root``, or any module nested in it, names in a method ``undecayed()``.

    Weight decay draws a parameter towards zero. That suits the weights of a network, but it biases a physical constant.
    """
    spared: dict[nn.Parameter, None] = {}
    for module in root.modules() if isinstance(root, nn.Module) else ():
        if not callable(undecayed := getattr(module, "undecayed", None)):
            continue
        named = undecayed()
        for parameter in [named] if isinstance(named, nn.Parameter) else named:
            if not isinstance(parameter, nn.Parameter):
                raise ValueError(
                    f"{type(module).__name__}.undecayed() must return the nn.Parameter objects themselves, such as "
                    f"[self.log_mass], but it returned a {type(parameter).__name__}."
                )
            spared[parameter] = None
    return list(spared)
