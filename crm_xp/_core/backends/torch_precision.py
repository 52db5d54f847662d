"""Full-precision float32 products for as long as any fit runs on PyTorch.

Training code often allows TF32, whose 10 bits would move the slopes and reject clean rows.
"""

import threading
from contextlib import suppress

import torch

_SWITCHES = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


class _FullPrecision:
    """The setting is global, so the first fit in changes it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = 0
        self._overall: str | None = None
        self._each: list[str] = []  # empty if nothing was changed

    def __enter__(self) -> None:
        with self._lock:
            self._fits += 1
            if self._fits == 1:
                self._raise()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._fits -= 1
            if self._fits == 0 and self._each:
                self._restore()

    def _raise(self) -> None:
        each = [switch.fp32_precision for switch in _SWITCHES]
        self._overall, self._each = None, [] if set(each) <= {"none", "ieee"} else each
        if self._each:
            with suppress(RuntimeError):  # It refuses if the newer switches were used.
                self._overall = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")

    def _restore(self) -> None:
        if self._overall:
            torch.set_float32_matmul_precision(self._overall)
        for switch, precision in zip(_SWITCHES, self._each, strict=True):
            switch.fp32_precision = "none"  # One that inherited its value must go on doing so.
            if switch.fp32_precision != precision:
                switch.fp32_precision = precision


FULL_PRECISION = _FullPrecision()
