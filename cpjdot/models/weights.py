"""A backbone's weights from a local file, read without running pickled code."""

import re
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from cpjdot.errors import InputError

_WRAPPER_KEYS = ("state_dict", "model_state_dict", "model")
# Of DataParallel, torch.compile and transformers' wrapper for timm.
_WRAPPER_PREFIX = re.compile(r"^(module\.|_orig_mod\.|timm_model\.)+")
_OLD_DENSENET_NAME = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12])\.")


def load_weight_file(network: nn.Module, path: Path, backbone: str) -> None:
    """Fill every weight of `network`. The file may hold more only for a head that was removed."""
    tensors = read_weights(path)
    expected = network.state_dict()
    faults = {
        "missing": [
            name
            for name in expected
            if name not in tensors and not name.endswith("num_batches_tracked")
        ],
        "of another shape": [
            name
            for name in expected
            if name in tensors and tensors[name].shape != expected[name].shape
        ],
        "left over": [
            name for name in tensors if name not in expected and not _was_removed(network, name)
        ],
    }
    if any(faults.values()):
        counts = "; ".join(
            f"{len(names)} {fault}, such as {names[0]}" for fault, names in faults.items() if names
        )
        raise InputError(
            f"The tensors in {path} do not fit model.backbone={backbone} ({counts}). "
            "Name the backbone that they belong to, or give another model.weights."
        )
    fill(network, {name: tensors[name] for name in expected if name in tensors})


def fill(network: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Load through the network's own state dict, whose version record some networks insist on."""
    state = network.state_dict()
    state.update(tensors)
    network.load_state_dict(state)


def read_weights(path: Path) -> dict[str, Tensor]:
    """Read a file's tensors, without the prefixes that wrappers of a network add."""
    if not path.is_file():
        raise InputError(
            f"model.weights names {path}, which is not a file. "
            "Give a file of weights, or pretrained, or none."
        )
    content: object
    try:
        if path.suffix.lower() == ".safetensors":
            content = safetensors.torch.load_file(path)
        else:
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # damaged bytes raise errors of many types
        raise _no_tensors(path) from error
    for key in _WRAPPER_KEYS:
        if isinstance(content, Mapping):
            content = content.get(key, content)
    if not isinstance(content, Mapping):
        raise _no_tensors(path)
    return {
        _OLD_DENSENET_NAME.sub(r"\1\2.", _WRAPPER_PREFIX.sub("", str(name))): tensor
        for name, tensor in content.items()
        if isinstance(tensor, Tensor)
    }


def _no_tensors(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or holds more than named tensors; pickled objects are not loaded, as "
        "they can run code. Save the weights with torch.save(network.state_dict(), file), or as "
        ".safetensors."
    )


def _was_removed(network: nn.Module, name: str) -> bool:
    """Whether the tensor's place is now empty. A missing block of a deeper network is not."""
    if name.endswith(".gamma"):  # a block's layer scale, whose place is empty if it is switched off
        return False
    module = network
    for step in name.split(".")[:-1]:
        child = dict(module.named_children()).get(step)
        if child is None:
            return module is network and not step.isdecimal()
        if not child.state_dict():
            return True
        module = child
    return False
