"""Settings that change what a field computes without changing the shape of a weight, kept in its state_dict."""

from typing import Any

import torch
from torch import Tensor, nn


class SavesSettings(nn.Module):
    """A module whose state_dict also holds `_settings()`, so that a strict load cannot give another function.

    A setting that differs is reported as an unexpected key, which ``strict=False`` lets pass. A state_dict of a
    release that did not save the settings loads as it is.
    """

    def _settings(self) -> dict[str, Tensor]:
        """Numbers that stand for each setting, by the name of the constructor's argument."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({f"{prefix}_built_with_{name}": value for name, value in self._settings().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        for name, own in self._settings().items():
            saved = state_dict.get(key := f"{prefix}_built_with_{name}", own)
            # The tolerance allows for a state_dict that was converted to 16 bits.
            if saved.shape == own.shape and torch.allclose(saved.to(own), own, rtol=4e-3, atol=1e-6):
                state_dict.pop(key, None)
        super()._load_from_state_dict(state_dict, prefix, *others)
