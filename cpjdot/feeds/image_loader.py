"""Image files to network inputs, decoded by parallel workers ahead of their use.

The workers are threads: Pillow releases the interpreter lock while it decodes and resizes, and
threads need no fork inside a Ray worker, no shared memory, and cannot outlive a killed run.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from cpjdot.data.images import open_image, upright_rgb
from cpjdot.feeds.augment import Pixels, plain_view
from cpjdot.settings.model import ModelSettings

Job = TypeVar("Job")
Result = TypeVar("Result")
ImageSource = str | Path | Image.Image

BATCHES_AHEAD = 2
CHUNK_ROWS = 32
MOST_DEFAULT_WORKERS = 16


class ImageLoader:
    """`workers` defaults to torch's thread count, which Ray sets to a trial's share of CPUs."""

    def __init__(
        self, settings: ModelSettings, device: torch.device, workers: int | None = None
    ) -> None:
        self.side = settings.image_size
        self.resized_side = round(settings.image_size / settings.crop_fraction)
        self.device = device
        default = min(torch.get_num_threads(), MOST_DEFAULT_WORKERS)
        self.workers = default if workers is None else workers
        self.mean = 255 * torch.tensor(settings.mean, device=device).view(3, 1, 1)
        self.std = 255 * torch.tensor(settings.std, device=device).view(3, 1, 1)

    def resized(self, source: ImageSource, *, draft: bool = False) -> Image.Image:
        """The square that every view is cut from.

        A `draft` decodes a large JPEG at reduced size. That alters pixels slightly, so it suits
        only augmented views: a file and the same image in memory must get the same set.
        """
        if isinstance(source, Image.Image):
            image = upright_rgb(source)
        else:
            image = open_image(source, at_least=2 * self.resized_side if draft else None)
        return image.resize((self.resized_side,) * 2, Image.Resampling.BILINEAR)

    def tensor(self, views: Sequence[Pixels]) -> Tensor:
        """Normalised float32 [rows, 3, side, side]. Pixels reach the device as bytes."""
        shape = (len(views), self.side, self.side, 3)
        pixels = torch.from_numpy(np.stack(views) if views else np.empty(shape, np.uint8))
        if self.device.type == "cuda":
            pixels = pixels.pin_memory()
        pixels = pixels.to(self.device, non_blocking=True).permute(0, 3, 1, 2)
        images = pixels.to(torch.float32, memory_format=torch.contiguous_format)
        return images.sub_(self.mean).div_(self.std)

    def scan(self, sources: Sequence[ImageSource]) -> Generator[Tensor]:
        """Plain views in order, a chunk at a time."""
        starts = range(0, max(len(sources), 1), CHUNK_ROWS)
        chunks = (sources[start : start + CHUNK_ROWS] for start in starts)
        for views in self.ahead(lambda source: plain_view(self.resized(source), self.side), chunks):
            yield self.tensor(views)

    def ahead(
        self, load: Callable[[Job], Result], batches: Iterable[Iterable[Job]]
    ) -> Generator[list[Result]]:
        """The results of each batch in order. At most `BATCHES_AHEAD` others are held in memory."""
        if not self.workers:
            yield from ([load(job) for job in jobs] for jobs in batches)
            return
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="image-loader")
        pending: deque[list[Future[Result]]] = deque()
        try:
            for jobs in batches:
                pending.append([pool.submit(load, job) for job in jobs])
                if len(pending) > BATCHES_AHEAD:
                    yield [future.result() for future in pending.popleft()]
            while pending:
                yield [future.result() for future in pending.popleft()]
        finally:
            pool.shutdown(cancel_futures=True)
