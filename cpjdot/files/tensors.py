"""Named tensors with a JSON header, in safetensors files: loading them runs no code."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from cpjdot.files.storage import FORMAT_VERSION, check_version, damaged, write_bytes


def write_tensors(path: Path, tensors: Mapping[str, Tensor], header: Mapping[str, Any]) -> None:
    # Copies, because safetensors refuses tensors that share memory.
    copies = {
        name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()
    }
    text = json.dumps({"format_version": FORMAT_VERSION, **header})
    metadata = {"header": text, "checksum": _checksum(copies, text)}
    write_bytes(path, safetensors.torch.save(copies, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors, on the CPU, and the header. A file that was cut or altered is refused."""
    try:
        with safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        header = json.loads(metadata.get("header", "{}"))
    except FileNotFoundError:
        raise damaged(path, "the file is missing") from None
    except (SafetensorError, ValueError) as error:
        raise damaged(path, str(error)) from None
    check_version(path, header.pop("format_version", None))
    if metadata.get("checksum") != _checksum(tensors, metadata["header"]):
        raise damaged(path, "its checksum does not match")
    return tensors, header


def _checksum(tensors: Mapping[str, Tensor], header: str) -> str:
    checksum = zlib.crc32(header.encode())
    for name in sorted(tensors):
        if (flat := tensors[name].reshape(-1)).numel():  # an empty one has no bytes to view
            checksum = zlib.crc32(flat.view(torch.uint8).numpy().data, checksum)
    return f"{checksum:08x}"
