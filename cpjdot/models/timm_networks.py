"""timm networks, with every weight accounted for."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook

from cpjdot.files.hub import WEIGHT_FILES
from cpjdot.files.hub_configs import Config, inert, timm_recipe
from cpjdot.models.weights import read_weights

_OPEN_CLIP_TRUNK = "visual.trunk."
# A checkpoint may hold more than the network only outside of it, as in a classifier or a decoder.
_BLOCK_OR_TOKEN = re.compile(r"(blocks|stages|layers?\d*)[._]\d|(cls|reg|dist)_token$")


def timm_network(config: Config, folder: str | None, side: int) -> nn.Module:
    """Build the network without its classifier, with the weights in `folder` if one is given."""
    import timm

    name, recipe = config["architecture"], timm_recipe(config)
    if name not in timm.list_models():  # create_model would also follow an address
        raise ValueError(f"it has no architecture {name}")
    # Some architectures are built differently under each tag.
    if (tagged := f"{name}.{recipe.get('tag')}") in timm.list_pretrained():
        name = tagged
    options: Config = inert(config.get("model_args") or {}) | {"num_classes": 0}
    if recipe.get("fixed_input_size"):
        options["img_size"] = side
    if config.get("global_pool"):
        options.setdefault("global_pool", config["global_pool"])
    if isinstance(layer := options.get("mlp_layer"), str):  # timm reads other layers' names itself
        options["mlp_layer"] = getattr(timm.layers, layer)
    own: Config = {key: recipe[key] for key in ("input_size", "fixed_input_size") if key in recipe}

    if folder is None:
        network = timm.create_model(name, pretrained_cfg_overlay=own, **options)
    else:
        # timm itself loads them, as it resizes position embeddings and renames older layouts.
        own |= {"state_dict": _tensors_in(Path(folder)), "custom_load": False}
        own |= {"url": None, "hf_hub_id": None, "file": None}
        with _refusing_unfit_weights():
            network = timm.create_model(
                name, pretrained=True, pretrained_cfg_overlay=own, **options
            )
    network.register_forward_hook(_pool_tokens)
    return network


def _pool_tokens(network: Any, _inputs: Any, output: Tensor) -> Tensor:
    """Pool a network that returns all its tokens as Virchow does: class token, then mean patch."""
    if output.ndim != 3:
        return output
    first_patch = getattr(network, "num_prefix_tokens", 0)
    patches = output[:, first_patch:].mean(1)
    return torch.cat([output[:, 0], patches], 1) if first_patch else patches


def _tensors_in(folder: Path) -> dict[str, Tensor]:
    usual = [folder / name for name in WEIGHT_FILES if not name.endswith(".json")]
    kinds = ("*.safetensors", "*.pth", "*.pth.tar", "*.bin")
    others = [file for kind in kinds for file in sorted(folder.glob(kind))]
    if (file := next(filter(Path.is_file, usual + others), None)) is None:
        raise ValueError("its folder holds no weights")
    tensors = read_weights(file)
    trunk = [name for name in tensors if name.startswith(_OPEN_CLIP_TRUNK)]
    return {name.removeprefix(_OPEN_CLIP_TRUNK): tensors[name] for name in trunk or tensors}


@contextmanager
def _refusing_unfit_weights() -> Iterator[None]:
    """Raise if a network that is built and loaded in the block does not match its weights.

    Without a classifier, timm loads whatever fits and only logs the rest. The network does not
    exist before that, so each new module is given a hook that keeps torch's account of the load.
    """
    accounts: list[Any] = []
    timm_log = logging.getLogger("timm")

    def watch(module: nn.Module, _name: str, _child: nn.Module) -> None:
        hook = module.register_load_state_dict_post_hook(lambda _, keys: accounts.append(keys))
        undo.callback(hook.remove)

    with ExitStack() as undo:
        undo.callback(register_module_module_registration_hook(watch).remove)
        undo.callback(timm_log.setLevel, timm_log.level)
        timm_log.setLevel(logging.ERROR)
        yield
    lacking = [name for name in accounts[-1].missing_keys if "num_batches_tracked" not in name]
    left_over = accounts[-1].unexpected_keys
    if lacking:
        instead = f", and hold others, such as {left_over[0]}" if left_over else ""
        raise ValueError(f"its weights lack {len(lacking)} tensors, such as {lacking[0]}{instead}")
    if inside := list(filter(_BLOCK_OR_TOKEN.match, left_over)):
        raise ValueError(f"it has no place for {len(inside)} of its tensors, such as {inside[0]}")
