"""PyTorch's private interfaces, each behind a function with a check of its behaviour and a public stand-in.

Nothing private is touched before the first call, which runs the checks. Where one fails, its stand-in serves from then
on. A stand-in is slower, or gives the cautious answer, and a solve that finds `unsound()` backpropagates through its
steps. The compiler's internals are not here: only tracing needs them, and it imports them late.
"""

import ctypes
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")


def in_plain_mode(function: Callable[[], Result]) -> Result:
    """`function()` outside the caller's transforms, traces, modes and autocast. They all belong to a thread."""
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome[:] = function(), None
        except BaseException as error:
            outcome[:] = None, error

    thread = threading.Thread(target=run)
    thread.start()
    try:
        while thread.is_alive():
            thread.join(0.2)  # on Windows a wait without a limit does not see Ctrl-C
    except KeyboardInterrupt:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        raise
    if outcome[1] is not None:
        raise outcome[1]
    return cast(Result, outcome[0])


class _Interface(NamedTuple):
    private: Callable[..., Any]
    check: Callable[[Any], bool]
    stand_in: Callable[..., Any]
    late: bool

    def works(self) -> bool:
        try:
            return bool(self.check(self.private))
        except Exception:
            return False


class _Verdict:
    """The function that serves each interface, and the interfaces that failed their checks."""

    def __init__(self) -> None:
        self.serving: dict[str, Callable[..., Any]] = {}
        self.failed: list[str] = []
        self.reported = False
        self._lock = threading.Lock()

    def reach(self) -> dict[str, Callable[..., Any]]:
        with self._lock:
            if not self.serving:
                early = [name for name, x in _INTERFACES.items() if not x.late]
                late = {name: functools.partial(self._first_call, name) for name in _INTERFACES if name not in early}
                self.serving = self._checked(early) | late
        return self.serving

    def _checked(self, names: Sequence[str]) -> dict[str, Callable[..., Any]]:
        failed = in_plain_mode(lambda: [name for name in names if not _INTERFACES[name].works()])
        self.failed += failed
        return {name: _INTERFACES[name].stand_in if name in failed else _INTERFACES[name].private for name in names}

    def _first_call(self, name: str, *args: Any) -> Any:
        self.serving.update(self._checked([name]))
        return self.serving[name](*args)


_INTERFACES: dict[str, _Interface] = {}
_verdict = _Verdict()


def _interface(
    check: Callable[[Any], bool], stand_in: Callable[..., Any], late: bool = False
) -> Callable[[Function], Function]:
    """Serve the decorated function if `check(function)` holds, and `stand_in` if not.

    A check that runs a backward pass must be `late`, that is, wait for the first call. The first backward pass starts
    autograd's threads for every accelerator, and after that no forked process can run one.
    """

    def register(private: Function) -> Function:
        name = private.__name__
        _INTERFACES[name] = _Interface(private, check, stand_in, late)

        @functools.wraps(private)
        def call(*args: Any) -> Any:
            return (_verdict.serving or _verdict.reach())[name](*args)

        return cast(Function, call)

    return register


def direct(interface: Function) -> Function:
    """What serves this interface, for a loop in which the look-up would count."""
    return cast(Function, (_verdict.serving or _verdict.reach())[interface.__name__])


def unsound() -> bool:
    """Whether any interface is missing or behaves otherwise. The first time that one is, this warns."""
    if not _verdict.serving:
        _verdict.reach()
    if _verdict.failed and not _verdict.reported:
        _verdict.reported = True
        warnings.warn(
            f"PyTorch {torch.__version__} has changed private interfaces that liegrad uses "
            f"({', '.join(_verdict.failed)}). Solves now take a plain route: gradients stay exact, but need more time "
            "and memory. Install a release of PyTorch in the range that liegrad declares.",
            RuntimeWarning,
            stacklevel=2,
        )
    return bool(_verdict.failed)


def _sample() -> Tensor:
    return torch.ones(2, dtype=torch.float32, device="cpu")


def _inside(observe: Callable[[Tensor], Any], *transforms: str) -> Any:
    """What `observe` makes of the argument of these nested transforms, the outermost first."""
    seen = []

    def enter(x: Tensor, depth: int = 0) -> Tensor:
        inner = functools.partial(enter, depth=depth + 1)
        if depth == len(transforms):
            seen.append(observe(x))
        elif transforms[depth] == "vjp":
            torch.func.vjp(inner, x)
        else:
            getattr(torch.func, transforms[depth])(inner)(x)
        return x

    enter(_sample())
    return seen[0]


# The transforms of torch.func, and forward mode


@_interface(
    lambda f: f(x := _sample()) is x and _inside(lambda x: f(x).shape, "vmap", "vjp") == (2,),
    lambda x: torch.func.debug_unwrap(x),
)
def unwrapped(x: Tensor) -> Tensor:
    """The plain tensor inside the wrappers of `torch.func`, or x itself."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


class _RefusesTransforms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any) -> None:  # without setup_context, which the transforms need
        pass


def _function_is_refused() -> bool:
    try:
        _RefusesTransforms.apply()
    except RuntimeError:
        return True
    return False


@_interface(lambda f: f() is False and _inside(lambda x: f(), "vmap"), _function_is_refused)
def transforms_active() -> bool:
    """Whether a `torch.func` transform is open."""
    return torch._C._are_functorch_transforms_active()


@_interface(
    lambda f: f() == [] and _inside(lambda x: f(), "vmap", "vjp", "functionalize") == ["vmap", "grad", "functionalize"],
    lambda: ["functionalize"] if transforms_active() else [],
)
def open_transforms() -> list[str]:
    """The open transforms, the outermost first: each is "vmap", "grad", "jvp" or "functionalize"."""
    return [level.key().name.lower() for level in torch._C._functorch.get_interpreter_stack() or ()]


def _sees_dual_level(is_open: Callable[[], bool]) -> bool:
    if _dual_level_is_refused():
        return is_open()
    with forward_ad.dual_level():
        inside = is_open()
    return inside and not is_open()


def _dual_level_is_refused() -> bool:
    try:
        with forward_ad.dual_level():  # they do not nest
            return False
    except RuntimeError:
        return True


@_interface(_sees_dual_level, _dual_level_is_refused)
def forward_mode_active() -> bool:
    """Whether a level of forward mode is open."""
    return forward_ad._current_level >= 0


def _has_no_storage(x: Tensor) -> bool:
    try:
        x.data_ptr()
    except RuntimeError:
        return x.layout == torch.strided
    return False


@_interface(lambda f: f(_sample()) is False and _inside(f, "vmap") is False, _has_no_storage)
def is_batch_of_gradients(x: Tensor) -> bool:
    """Whether x is a gradient under `is_grads_batched=True`, which maps without `torch.func`."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def _hides_modes(without: Callable[[], AbstractContextManager[Any]]) -> bool:
    with torch.device("meta"), without():  # which is such a mode
        return not torch.ones(1).is_meta


@_interface(_hides_modes, nullcontext)
def without_function_modes() -> AbstractContextManager[Any]:
    """A context in which no `__torch_function__` is called."""
    return torch._C.DisableTorchFunction()


# The autograd engine


def _sees_retain_graph(keeps: Callable[[], bool]) -> bool:
    seen, x = [], _sample().requires_grad_()
    y = x.sum()
    y.register_hook(lambda grad: seen.append(keeps()))
    for retain in (True, False):
        torch.autograd.grad(y, x, retain_graph=retain)
    return seen == [True, False]


@_interface(_sees_retain_graph, lambda: True, late=True)
def graph_is_kept() -> bool:
    """Whether the running backward may be followed by another through the same graph."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


class _Doubles(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return 2 * x

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.factor = 2

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.factor * grad


@_interface(
    lambda f: f(_Doubles, [_sample().requires_grad_()]).grad_fn.apply(_sample()).tolist() == [2, 2],
    lambda function, args: vars(torch.autograd.Function)["apply"].__func__(function, *args),
)
def apply_function(function: Any, args: Sequence[Any]) -> Any:
    """`Function.apply` outside transforms, without binding default arguments, which is a tenth of a small solve."""
    return super(torch.autograd.Function, function).apply(*torch._functorch.utils.unwrap_dead_wrappers(tuple(args)))


def _differentiates(run: Callable[..., Any]) -> bool:
    x, unused, w = _sample().requires_grad_(), _sample().requires_grad_(), 3 * _sample()
    y = x * x
    (first, none), (second,) = run((y,), (x, unused), (w,), True, False), run((y,), (x,), (w,), True, True)
    plain = x.grad is None and none is None and not first.requires_grad
    return plain and second.requires_grad and first.tolist() == second.tolist() == [6, 6]


def _checked_grad(outputs: Any, inputs: Any, cotangents: Any, retain: bool, create: bool) -> Any:
    return torch.autograd.grad(outputs, inputs, cotangents, retain, create, allow_unused=True)


@_interface(_differentiates, _checked_grad, late=True)
def run_backward(
    outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...], cotangents: tuple[Tensor, ...], retain: bool, create: bool
) -> tuple[Tensor | None, ...]:
    """`torch.autograd.grad` with `allow_unused`, without argument checks that cost as much as a small layer."""
    return torch.autograd.graph._engine_run_backward(outputs, cotangents, retain, create, inputs, True, False)


# Tensors and modules


def _adds(add: Callable[..., None]) -> bool:
    totals, terms = [_sample()], [2 * _sample()]
    add(totals, terms)
    return totals[0].tolist() == [3, 3] and terms[0].tolist() == [2, 2]


def _add_each(totals: Sequence[Tensor], terms: Sequence[Tensor]) -> None:
    for total, term in zip(totals, terms, strict=True):
        total += term


@_interface(_adds, _add_each)
def add_all(totals: list[Tensor], terms: Sequence[Tensor]) -> None:
    """Add each term to its total, in place."""
    torch._foreach_add_(totals, tuple(terms))


def _counts_writes(count: Callable[[Tensor], int]) -> bool:
    x = _sample()
    before = count(x)
    return before == count(x) and x.detach()[0].zero_() is not None and count(x) != before


def _digest(x: Tensor) -> int:
    return hash(unwrapped(x).detach().to_dense().resolve_conj().cpu().flatten().view(torch.uint8).numpy().tobytes())


@_interface(_counts_writes, _digest)
def version(x: Tensor) -> int:
    """A number that changes when x is written to in place."""
    return x._version


def _asserts(check: Callable[[Tensor, str], None]) -> bool:
    check(_sample()[0] > 0, "held")
    try:
        check(_sample()[0] < 0, "failed")
    except RuntimeError as error:
        return "failed" in str(error)
    return False


@_interface(_asserts, lambda condition, message: None)
def assert_in_graph(condition: Tensor, message: str) -> None:
    """An error if the condition is false, which an exported graph raises when it runs."""
    torch._assert_async(condition, message)


def _lists_members(tables: Callable[[nn.Module], Any]) -> bool:
    module, weight, buffer, child = nn.Module(), nn.Parameter(_sample()), _sample(), nn.Module()
    module.weight, module.child = weight, child
    module.register_buffer("buffer", buffer)
    return [[*map(id, table.values())] for table in tables(module)] == [[id(weight)], [id(buffer)], [id(child)]]


def _named_members(module: nn.Module) -> tuple[dict[str, Any], ...]:
    members = module.named_parameters(recurse=False), module.named_buffers(recurse=False), module.named_children()
    return tuple(map(dict, members))


@_interface(_lists_members, _named_members)
def module_tables(module: nn.Module) -> tuple[dict[str, Any], ...]:
    """The module's own parameters, buffers and children by name, in the dicts that it keeps them in."""
    return module._parameters, module._buffers, module._modules


def _lists_hooks(tables: Callable[[nn.Module], Any]) -> bool:
    module, hooks = nn.Module(), [lambda *_: None for _ in range(4)]
    for kind, hook in zip(("forward_pre", "forward", "full_backward_pre", "full_backward"), hooks, strict=True):
        getattr(module, f"register_{kind}_hook")(hook)
    return [[*table.values()] for table in tables(module)] == [[hook] for hook in hooks]


@_interface(_lists_hooks, lambda module: ({0: iter(())},) * 4)  # an iterator stands for what cannot be looked into
def hook_tables(module: nn.Module) -> tuple[dict[int, Any], ...]:
    """The module's own hooks: those before and after its forward, then those before and after its backward."""
    return module._forward_pre_hooks, module._forward_hooks, module._backward_pre_hooks, module._backward_hooks


@_interface(lambda f: isinstance(f(), bool), lambda: True)  # a trial hook would fix the kind of all later ones
def has_global_backward_hooks() -> bool:
    """Whether any hook runs before or after the backward of every module."""
    return len(nn.modules.module._global_backward_pre_hooks) + len(nn.modules.module._global_backward_hooks) > 0


def _lists_global_hooks(hooks: Callable[[], list[Any]]) -> bool:
    with nn.modules.module.register_module_forward_pre_hook(hook := lambda *_: None):
        return hook in hooks()


@_interface(_lists_global_hooks, lambda: [iter(())])
def global_forward_hooks() -> list[Any]:
    """The hooks that run before or after the `forward` of every module."""
    return [*nn.modules.module._global_forward_pre_hooks.values(), *nn.modules.module._global_forward_hooks.values()]


@_interface(lambda f: isinstance(f(), str), lambda: None)
def extension_file() -> str | None:
    """The shared library through which Python reaches PyTorch, and so its OpenMP runtime."""
    return torch._C.__file__


# Recording a call


class _Probe(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, observe: Callable[[], Any]) -> Any:
        return observe()


def _counts_nodes(count: Callable[[], int]) -> bool:
    counts = [count(), count(), _sample().requires_grad_().sin() is None or count()]
    with torch.no_grad():
        _Probe.apply(count)
    return counts[0] == counts[1] < counts[2] < count()


@_interface(_counts_nodes, itertools.count().__next__)
def next_node_number() -> int:
    """A number that changes whenever this thread adds a node to a graph, or applies a custom Function."""
    return torch._C._autograd._get_sequence_nr()


def _numbers_nodes(number: Callable[[Any], int]) -> bool:
    x = _sample().requires_grad_().sin()
    return number(x.grad_fn) < number(x.sin().grad_fn)


@_interface(_numbers_nodes, lambda node: -1)
def node_number(node: Any) -> int:
    """What `next_node_number` gave just before this node was made, in the thread that made it."""
    return node._sequence_nr()


def _lists_saved(saved_by: Callable[[Any], list[Any]]) -> bool:
    x = _sample().requires_grad_()
    y = x.sin()
    for saved in saved_by(y.grad_fn):
        saved.register_hooks(torch.zeros_like, lambda zeros: zeros)
    return y.grad_fn(_sample()).tolist() == [1, 1]  # type: ignore[misc,operator]


@functools.lru_cache(maxsize=1024)
def _names_of_saved(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_") and not name.startswith("_raw_saved_result")]


@_interface(_lists_saved, lambda node: [])
def saved_inputs(node: Any) -> list[Any]:
    """What a node has saved besides its own results, each with a method `register_hooks(pack, unpack)`."""
    try:
        found = [getattr(node, name) for name in _names_of_saved(type(node))]  # type: ignore[arg-type]
    except RuntimeError:  # a backward has freed them
        return []
    return [saved for item in found for saved in (item if isinstance(item, tuple) else (item,))]


@_interface(lambda f: f() is True and _Probe.apply(f) is False, lambda: False)
def dual_gradients() -> bool:
    """Whether forward-mode gradients are enabled, which inside a custom Function's `forward` they are not."""
    return torch._C._is_fwd_grad_enabled()


def _sees_saved_tensor_hooks(hooked: Callable[[], bool]) -> bool:
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
        inside = hooked()
    return inside and not hooked()


@_interface(_sees_saved_tensor_hooks, lambda: False)
def saved_tensors_are_hooked() -> bool:
    """Whether hooks take the tensors that a graph saves, as those of activation checkpointing do."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def _sees_modes(modes: Callable[[], list[Any]]) -> bool:
    with torch.device("cpu"), _operator_mode_class(torch.utils._python_dispatch.TorchDispatchMode)() as mode:
        inside = modes()
    return len(inside) == 2 and inside[1] is mode and modes() == []


@_interface(_sees_modes, lambda: [None])
def open_modes() -> list[Any]:
    """The function modes that are open, and then the dispatch modes."""
    dispatch = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
    return torch.overrides._get_current_function_mode_stack() + dispatch


@_interface(lambda f: f(torch.ops.aten.add.out) == ["out"] and f(torch.ops.aten.add_.Tensor) == [], lambda func: [])
def out_arguments(func: Any) -> list[str]:
    """The names of the arguments into which an operator writes its results."""
    return [argument.name for argument in func._schema.arguments if argument.is_out]


def _sees_operators(mode: Callable[..., Any]) -> bool:
    seen, x = [], _sample()

    def handle(operator: Any, args: Any, kwargs: Any) -> Any:
        seen.append(operator)
        return operator(*args, **kwargs)

    with mode(handle):
        x.sin()
    return seen == [torch.ops.aten.sin.default]


@functools.cache
def _operator_mode_class(base: Any) -> Any:
    class OperatorMode(base):
        handle: Any

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # which would import it

        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.handle(func, args, kwargs or {})

    return OperatorMode


@_interface(_sees_operators, lambda handle: None)
def operator_mode(handle: Callable[[Any, Any, Any], Any]) -> Any:
    """A context in which `handle(operator, args, kwargs)` runs each operator, below autograd and the transforms.

    It is None where PyTorch offers none.
    """
    mode = _operator_mode_class(torch.utils._python_dispatch.TorchDispatchMode)()
    mode.handle = handle
    return mode
