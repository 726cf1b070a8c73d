"""What the recorder must know of each PyTorch function: whether it only looks, writes, draws, or cannot be replayed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They tell nothing of a tensor's values, or compute nothing.
_SILENT = words(
    """shape size dim ndim ndimension numel nelement __len__ dtype device layout itemsize element_size nbytes names
    get_device requires_grad is_leaf is_complex is_floating_point is_signed is_conj is_neg is_contiguous is_inference
    is_nested is_sparse is_sparse_csr is_quantized is_mkldnn is_cpu is_cuda is_mps is_xpu is_xla is_meta is_same_size
    has_names _has_same_storage_numel result_type _version
    _set_grad_enabled _record_function_enter_new _record_function_exit"""
)
SHIELDED = words("requires_grad_ numpy __array__ __float__")  # they depend on whether a tensor requires a gradient
_CASTS = words("to type_as type float double cpu")
_ARITHMETIC = words(
    """add sub subtract rsub mul multiply div divide true_divide add_ sub_ mul_ div_
    __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__ __rdiv__ __rtruediv__"""
)
_ASSIGNING = words("__setitem__ __iand__ __ior__ __ixor__ __ilshift__ __irshift__ __ipow__ __idiv__ __ifloordiv__")
_RANDOM = words(
    """dropout1d dropout2d dropout3d gumbel_softmax multi_head_attention_forward kaiming_uniform_ svd_lowrank
    pca_lowrank lobpcg fractional_max_pool2d fractional_max_pool3d fractional_max_pool2d_with_indices
    fractional_max_pool3d_with_indices feature_alpha_dropout alpha_dropout"""
)
# They act on the graph, or on a tensor's memory, in ways that no later call shows.
_HIDDEN = words(
    """register_hook register_post_accumulate_grad_hook retain_grad grad_fn backward set_ detach_ _make_dual
    _unpack_dual"""
)
_SIZED_BY_VALUES = words(
    """nonzero argwhere masked_select unique unique_consecutive bincount repeat_interleave one_hot arange linspace
    logspace tensor_split to_sparse _pack_padded_sequence"""
)
_TAKE_INTEGERS = _ARITHMETIC | words(
    """__getitem__ __setitem__ where clamp clip minimum maximum eq ne lt le gt ge __eq__ stack index_select gather
    remainder embedding"""
)


@dataclass(frozen=True, slots=True)
class Kind:
    """How the recorder treats one function.

    Attributes:
        name: that of the function, or of the attribute that it gets or sets.
        known: whether it is PyTorch's own or a group's, and so depends on its arguments alone.
        silent: whether it needs no line in the log.
        cast: whether it may return its argument as it is, with nothing done.
        arithmetic: whether it is one of + − × ÷.
        in_place: whether it writes to its first argument.
        updates: whether it may write to other arguments, as batch norm does.
        random: whether it may draw random numbers.
        hidden: whether it does something that a replay would miss.
        sized: whether the shape of its result may depend on floating-point values.
        plain: whether it is known, and needs no care before it is called.
    """

    name: str
    known: bool
    silent: bool = False
    cast: bool = False
    arithmetic: bool = False
    in_place: bool = False
    updates: bool = False
    random: bool = False
    hidden: bool = False
    sized: bool = False
    plain: bool = field(init=False)

    def __post_init__(self) -> None:
        care = self.silent or self.in_place or self.updates or self.random or self.hidden or self.sized
        object.__setattr__(self, "plain", self.known and not care and self.name not in SHIELDED)


KINDS: dict[Any, Kind] = {}
"""The known functions met so far."""


def kind_of(function: Any) -> Kind:
    """The kind of a function that has reached a torch function mode or a dispatch mode."""
    name = getattr(function, "__name__", type(function).__name__)
    if name in ("__get__", "__set__"):
        attribute = getattr(function.__self__, "__name__", "")
        if name == "__set__" and attribute == "requires_grad":
            kind = Kind("requires_grad_", True)
        elif name == "__set__":
            kind = Kind(attribute, True, in_place=True, hidden=True)
        else:
            kind = Kind(attribute, True, attribute in _SILENT, hidden=attribute in _HIDDEN or attribute == "grad")
    else:
        name, module = name.partition(".")[0], getattr(function, "__module__", None) or "torch"
        operator = module.startswith("torch._ops.") and module not in ("torch._ops.aten", "torch._ops.prims")
        foreign = module.partition(".")[0] != "torch" and not module.startswith("liegrad.groups")
        if (operator and name not in _SILENT) or foreign or module.startswith(("torch.ops.", "torch._functorch")):
            return Kind(name, False)
        kind = Kind(
            name,
            True,
            name in _SILENT,
            name in _CASTS,
            name in _ARITHMETIC and not module.startswith("torch._ops"),
            name in _ASSIGNING or (name.endswith("_") and not name.endswith("__") and name != "requires_grad_"),
            "batch_norm" in name or "instance_norm" in name or name in ("embedding", "embedding_bag"),
            name in _RANDOM or _seeded(name),
            name in _HIDDEN or name.startswith(("fused_moving_avg", "_fused_moving_avg")),
            name in _SIZED_BY_VALUES or name == "where",
        )
    KINDS[function] = kind
    return kind


def _seeded(name: str) -> bool:
    packet: Any = None if name.startswith("__") else getattr(torch.ops.aten, name, None)
    overloads = [getattr(packet, overload) for overload in packet.overloads()] if hasattr(packet, "overloads") else []
    return any(torch.Tag.nondeterministic_seeded in overload.tags for overload in overloads)


def targets_of(kind: Kind, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The tensors that a call writes to."""
    found = [kwargs.get("out")]
    if kind.in_place or kwargs.get("inplace"):
        found.append(args[0] if args else next(iter(kwargs.values())))
    elif kind.updates and kind.name.startswith("embedding"):
        found.append(None if kwargs.get("max_norm") is None else args[1])
    elif kind.updates and ("training" in kwargs or "use_input_stats" in kwargs):  # as torch.nn.functional passes them
        if kwargs.get("training") or kwargs.get("use_input_stats"):
            found += [*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")]
    elif kind.updates and len(args) > 5 and args[5] is True:
        found += args[3:5]
    flat = (x for item in found for x in (item if isinstance(item, tuple | list) else (item,)))
    return [x for x in flat if isinstance(x, Tensor)]


def discrete_arguments(kind: Kind, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The arguments whose values may set the shape of a call's result: masks, counts and bounds."""
    given = [x for item in (*args, *kwargs.values()) for x in (item if isinstance(item, tuple | list) else (item,))]
    bounds = [x for s in given if isinstance(s, slice) for x in (s.start, s.stop, s.step) if isinstance(x, Tensor)]
    tensors = [x for x in given if isinstance(x, Tensor)]
    if kind.name == "one_hot" and (args[1:] or [kwargs.get("num_classes", -1)])[0] != -1:
        return []
    if kind.name in ("repeat_interleave", "tensor_split") and len(given) > 1:
        return tensors[1:]
    if kind.name in _SIZED_BY_VALUES or (kind.name == "where" and len(given) == 1):
        return tensors
    if kind.name == "__getitem__":
        return [*bounds, *(x for x in tensors[1:] if x.dtype in (torch.bool, torch.uint8))]
    if kind.name in _TAKE_INTEGERS:
        return bounds
    method = bool(args) and isinstance(args[0], Tensor) and kind.name not in ("zeros", "ones", "empty", "eye", "full")
    return [x for x in tensors[method:] if not (x.dim() or x.is_floating_point() or x.is_complex() or _is_flag(x))]


def _is_flag(x: Tensor) -> bool:
    return x.dtype is torch.bool
