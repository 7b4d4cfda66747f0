"""Images as a caller sends them: paths, PIL images, a file's bytes, or those bytes in base64."""

import base64
import io
import os
from pathlib import Path
from typing import Any

from PIL import Image

from cpjdot.errors import InputError

IMAGE_TYPES = (str, Path, Image.Image, bytes, bytearray, memoryview, io.BufferedIOBase)
# A longer text that names no file is taken for content, and never appears in a message.
LONGEST_NAME = 255
HOW_TO_SEND = "Send the image file's bytes, or those bytes in base64"


def image_source(given: Any, row: int, *, read_paths: bool) -> str | Path | bytes | Image.Image:
    """What the image loader takes. Without `read_paths`, the file system is never consulted."""
    if isinstance(given, io.BufferedIOBase):
        return given.read()
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if isinstance(given, Image.Image) or (read_paths and names_a_path(given)):
        return given
    content = _decoded(str(given))
    if content and (len(str(given)) > LONGEST_NAME or _is_image(content)):
        return content
    allowed = "is neither a file nor" if read_paths else "cannot be a path here, and is not"
    raise InputError(f"Image {row} (counted from 0) {allowed} valid base64. {HOW_TO_SEND}.")


def names_a_path(given: str | Path) -> bool:
    """Whether it is meant as a path, even if a wrong one. A JPEG's base64 begins with a slash."""
    if isinstance(given, Path) or os.path.lexists(given):
        return True
    return len(given) <= LONGEST_NAME and not _is_image(_decoded(given))


def _decoded(text: str) -> bytes | None:
    """Base64 in either alphabet, wrapped or not, padded or not, bare or as a data URI."""
    if text.startswith("data:"):
        text = text.partition(",")[2]
    text = "".join(text.split()).rstrip("=")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), altchars="-_", validate=True)
    except ValueError:
        return None


def _is_image(content: bytes | None) -> bool:
    try:
        Image.open(io.BytesIO(content or b""))
    except Exception:  # decoders raise errors of many types
        return False
    return True
