"""A PyTorch module that applies a stored record, whose arrays are its buffers."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from crm_xp._core.errors import InputError
from crm_xp._format import FORMAT, check_format, flatten, migrate, revive

from .torch_backend import traceable
from .torch_precision import FULL_PRECISION

_BUFFER = "crm_xp.buffer"


class _RecordModule(torch.nn.Module):
    """All of the record but its arrays is in the buffer ``layout``, as JSON with the format number.

    So a state is tensors alone, and it brings its own shapes into the module that loads it.
    """

    has_offset = False  # in a pickle from before there were offsets

    def __init__(self, record: Any, kind: str, width: int, has_offset: bool) -> None:
        super().__init__()
        self.kind, self.in_features = kind + " with an offset" * has_offset, width
        self.has_offset = has_offset
        arrays: dict[str, Any] = {}
        layout = {"format": FORMAT, "kind": self.kind, "width": width}
        layout |= {"record": _set_aside(flatten(record), arrays), "buffers": list(arrays)}
        text = json.dumps(layout, default=_as_plain).encode()
        self._hold(arrays | {"layout": torch.tensor(list(text), dtype=torch.uint8)}, None)

    def _run(self, X: Any, offset: Any) -> tuple[Any, Any]:
        if self.has_offset != (offset is not None):
            raise InputError(
                "This fit had an offset, so new rows need theirs: call module(X, offset), or "
                "module(X, 0) for the rate."
                if self.has_offset
                else "This fit had no offset: leave it out, or refit with one."
            )
        offset = None if offset is None else _as_column(offset, X)
        return _apply(self._layout, X, offset, *[getattr(self, name) for name in self._names])

    def extra_repr(self) -> str:
        return f"{self.kind}, in_features={self.in_features}"

    def _hold(self, tensors: dict[str, Any], device: Any) -> None:
        self._layout = bytes(tensors["layout"].tolist()).decode()
        self._names = _parsed(self._layout)["buffers"]
        device = device or tensors[[*self._names, "layout"][0]].device
        self._buffers.clear()
        with torch.inference_mode(False):  # A tensor of that mode cannot join a graph.
            for name in (*self._names, "layout"):
                self.register_buffer(name, tensors[name].to(device, copy=True).contiguous())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
        if "layout" in own:
            layout = _parsed(bytes(own["layout"].tolist()).decode())
            if (layout["kind"], layout["width"]) != (self.kind, self.in_features):
                raise InputError(
                    f"This state is of a {layout['kind']} with {layout['width']} features: load it "
                    f"into one of those, and not into a {self.kind} with {self.in_features}."
                )
            # If some buffers are missing, PyTorch names them.
            if set(layout["buffers"]) <= set(own):
                self._hold(own, self.layout.device)
        super()._load_from_state_dict(state, prefix, *rest)


class CleaningModule(_RecordModule):
    """What `crm_xp.to_torch` makes of a cleaner, or of a fit with ``clean=True``."""

    def __init__(
        self,
        record: Any,
        kind: str,
        width: int,
        has_offset: bool,
        return_flags: bool,
        encoder: Callable[..., Any],
    ) -> None:
        super().__init__(record, kind, width, has_offset)
        self.return_flags, self._encoder = return_flags, encoder

    def forward(self, X: Any, offset: Any = None) -> Any:
        if X.ndim == 0 or X.shape[-1] != self.in_features:
            raise InputError(
                f"X has shape {tuple(X.shape)}, but its last axis must have the fit's "
                f"{self.in_features} features. For a frame with labels, pass module.encode(frame)."
            )
        values, flagged = self._run(X, offset)
        return (values, flagged) if self.return_flags else values

    def encode(self, X: Any) -> Any:
        """A data frame as the tensor that this module takes, with dummies for its labels."""
        record = _revived(self._layout, [getattr(self, name) for name in self._names])
        return self._encoder(record, X)

    def _apply(self, change: Callable[[Any], Any], recurse: bool = True) -> Any:
        """A parent's ``half()`` must not narrow the model."""

        def keeping_precision(tensor: Any) -> Any:
            changed = change(tensor)
            wide = tensor.is_floating_point() and changed.dtype in (torch.float32, torch.float64)
            return changed if wide or changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(keeping_precision, recurse)


class MeanModule(_RecordModule):
    """What `crm_xp.to_torch` makes of a family's fit: a trainable ``linear``, and then the mean."""

    def __init__(self, record: Any, kind: str, linear: Any, has_offset: bool) -> None:
        super().__init__(record, kind, linear.in_features, has_offset)
        self.linear = linear
        self.to(linear.weight.device)  # The record has no arrays to tell `layout` its device.

    def forward(self, X: Any, offset: Any = None) -> Any:
        return self._run(self.linear(X), offset)[0]


def _as_column(offset: Any, X: Any) -> Any:
    """One offset for all rows, or one for each. Broadcasting would pair a row with every offset."""
    if not isinstance(offset, torch.Tensor):
        dtype = torch.promote_types(X.dtype, torch.float32)
        offset = torch.as_tensor(offset, dtype=dtype, device=X.device)
    rows = tuple(X.shape[:-1])
    if offset.ndim and tuple(offset.shape) != (rows if offset.ndim < X.ndim else (*rows, 1)):
        raise InputError(
            f"offset has shape {tuple(offset.shape)}: pass one number, or one for each row, in "
            f"shape {rows} or {(*rows, 1)}."
        )
    return offset.reshape(-1, 1)


@torch.compiler.allow_in_graph  # It is traced by running it, as torch.export does.
def _apply(layout: str, X: Any, offset: Any, *buffers: Any) -> tuple[Any, Any]:
    dtype, kind = torch.promote_types(X.dtype, torch.float32), X.device.type
    record = _revived(layout, [b.to(dtype) if b.is_floating_point() else b for b in buffers])
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    uncast = torch.autocast(kind, enabled=False) if casting else nullcontext()
    precision = nullcontext() if torch.compiler.is_compiling() else FULL_PRECISION
    with traceable(), precision, uncast:
        given = X.reshape(-1, X.shape[-1])
        more = () if offset is None else (offset.to(dtype),)
        values, flagged = record(given.to(dtype), given, *more)
    values = values.reshape(*X.shape[:-1], values.shape[-1])
    return values.to(X.dtype if X.is_floating_point() else dtype), flagged.reshape(X.shape)


def _set_aside(value: Any, arrays: dict[str, Any], path: str = "") -> Any:
    """Plain values with a number for each tensor, which goes into ``arrays``."""
    if isinstance(value, torch.Tensor):
        arrays[path.lstrip("_")] = value
        return {_BUFFER: len(arrays) - 1}
    if isinstance(value, dict):
        return {key: _set_aside(part, arrays, f"{path}_{key}") for key, part in value.items()}
    if isinstance(value, tuple):
        return [_set_aside(part, arrays, f"{path}_{i}") for i, part in enumerate(value)]
    return value


def _put_back(value: Any, buffers: list[Any]) -> Any:
    if isinstance(value, dict):
        if _BUFFER in value:
            return buffers[value[_BUFFER]]
        return {key: _put_back(part, buffers) for key, part in value.items()}
    return tuple(_put_back(part, buffers) for part in value) if isinstance(value, list) else value


def _as_plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


@lru_cache(maxsize=64)
def _parsed(layout: str) -> dict[str, Any]:
    parsed: dict[str, Any] = json.loads(layout)
    check_format(parsed["format"])
    return parsed


def _revived(layout: str, buffers: list[Any]) -> Any:
    parsed = _parsed(layout)
    return revive(migrate(_put_back(parsed["record"], buffers), parsed["format"]))
