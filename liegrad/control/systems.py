"""The continuous adjoint and variational systems of ġ = g·hat(f(t, g)), as fields for `odeint`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from liegrad.groups import Element, Group, Product, Rn
from liegrad.groups.transforms import transforming
from liegrad.hamiltonian.system import covector, partials
from liegrad.solve.arguments import checked_field


class _Lifted(nn.Module):
    """A field on G, extended to `group` = G × Rⁿ by an equation that is linear in the second factor."""

    def __init__(self, field: Callable[..., Tensor], group: Group) -> None:
        super().__init__()
        self.group = Product(group, Rn(getattr(group, "dim", 1)))
        self.field, self._base = field, group

    def _pullback(
        self, t: Tensor, g: Element, like: Tensor, args: tuple[Any, ...]
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """f, and the map μ ↦ g* Df(g)* μ."""
        base, parts = self._base, self._base.split(g)
        evaluate = checked_field(self.field, args, base, like.shape[:-1], like.dtype)
        if transforming():
            xi, vjp = torch.func.vjp(lambda *x: evaluate(t, None, *x), *parts)[:2]
            return xi, lambda mu: base.covector(g, base.join(vjp(mu)))
        with torch.enable_grad():
            # An alias, so that the derivative is a partial one even if the field reaches this tensor in another way.
            own = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in parts]
            xi = evaluate(t, None, *own)

        def pull(mu: Tensor) -> Tensor:
            grads = partials([xi], own, [mu], create_graph=torch.is_grad_enabled())
            found = covector(base, parts, grads)
            return torch.zeros_like(mu) if found is None else found

        return xi, pull


class AdjointSystem(_Lifted):
    """A field f together with its continuous adjoint equation, which carries a gradient μ backward in time.

        dg/dt = g·hat(f),    dμ/dt = ad*_f μ − g* Df(g)* μ

    These are the Lie–Poisson equations of h = ⟨μ, f⟩. The system is a field for `odeint` on `system.group`, whose state
    is the pair of g and μ `(*batch, group.dim)`. Controls and `args` go on to f.

    Examples:
        >>> from liegrad import Rn, odeint
        >>> from liegrad.control import AdjointSystem
        >>> system = AdjointSystem(lambda t, x: -x, Rn(1))
        >>> x, mu = odeint(system, (torch.ones(1), torch.ones(1)), [1, 0], system.group, step_size=0.1)
        >>> round(mu[-1].item(), 4)  # the derivative of x(1) with respect to x(0)
        0.3679
    """

    def forward(self, t: Tensor, state: tuple[Element, Tensor], *args: Any) -> Tensor:
        """The velocity f followed by the rate of change of μ, `(*batch, 2 * dim)`."""
        g, mu = state
        xi, pull = self._pullback(t, g, mu, args)
        return torch.cat([xi, self._base.coad(xi, mu) - pull(mu)], -1)


class VariationalSystem(_Lifted):
    """A field f together with its linearisation, which carries a perturbation η = g⁻¹δg forward in time.

        dg/dt = g·hat(f),    dη/dt = Df(g) g·η − [f, η]

    The system is a field for `odeint` on `system.group`, whose state is the pair of g and η `(*batch, group.dim)`.
    Controls and `args` go on to f. With the μ of `AdjointSystem`, ⟨μ, η⟩ is constant.

    Examples:
        >>> from liegrad import Rn, odeint
        >>> from liegrad.control import VariationalSystem
        >>> system = VariationalSystem(lambda t, x: -x, Rn(1))
        >>> x, eta = odeint(system, (torch.ones(1), torch.ones(1)), [0, 1], system.group, step_size=0.1)
        >>> round(eta[-1].item(), 4)
        0.3679
    """

    def forward(self, t: Tensor, state: tuple[Element, Tensor], *args: Any) -> Tensor:
        """The velocity f followed by the rate of change of η, `(*batch, 2 * dim)`."""
        g, eta = state
        xi, pull = self._pullback(t, g, eta, args)
        # The pullback is linear, so its own pullback is the push forward, for any field that has a double backward.
        if transforming():
            change = torch.func.vjp(pull, torch.zeros_like(eta))[1](eta)[0]
        else:
            create_graph, probe = torch.is_grad_enabled(), torch.zeros_like(eta, requires_grad=True)
            with torch.enable_grad():
                pulled = pull(probe)
            change = partials([pulled], [probe], [eta], create_graph=create_graph)[0]
        turned = self._base.bracket(eta, xi)
        return torch.cat([xi, turned if change is None else turned + change], -1)
