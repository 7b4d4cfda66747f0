"""Image files to network inputs, decoded by parallel workers ahead of their use.

The workers are threads: Pillow releases the interpreter lock while it decodes and resizes, and
threads need no fork inside a Ray worker, no shared memory, and cannot outlive a killed run.
"""

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from cpjdot.data.images.decoding import Encoded, as_rgb, decode, upright
from cpjdot.data.images.levels import level_rule
from cpjdot.feeds.augment import Pixels, plain_view
from cpjdot.feeds.preprocessing import completed
from cpjdot.settings.model import ModelSettings

Job = TypeVar("Job")
Result = TypeVar("Result")
ImageSource = Encoded | Image.Image

BATCHES_AHEAD = 2
CHUNK_ROWS = 32
# Even one core needs several, since on a network mount they mostly wait.
FEWEST_DEFAULT_WORKERS, MOST_DEFAULT_WORKERS = 4, 16
# Of a longer image that keeps its shape, only the centre is resized.
LONGEST_ASPECT = 2
BYTES_PER_PIXEL = 4  # Pillow pads RGB


class ImageLoader:
    """`workers` follows torch's thread count, which Ray sets to a trial's share of CPUs.

    Resized files are kept until `cache_mb` megabytes are full. None is ever dropped: rows are drawn
    at random, so one image is as good to keep as another, and the shots come first.
    """

    def __init__(
        self,
        settings: ModelSettings,
        device: torch.device,
        workers: int | None = None,
        cache_mb: int = 0,
    ) -> None:
        self.settings = settings = completed(settings)
        self.side = settings.image_size
        self.resized_side = round(settings.image_size / settings.crop_fraction)
        self.device = device
        default = min(max(torch.get_num_threads(), FEWEST_DEFAULT_WORKERS), MOST_DEFAULT_WORKERS)
        self.workers = default if workers is None else workers
        # For a whole line of pixels, as arithmetic over three channels at a time is slow.
        self.mean = 255 * torch.tensor(settings.mean, device=device).repeat(self.side, 1)
        self.std = 255 * torch.tensor(settings.std, device=device).repeat(self.side, 1)
        self._kept: dict[tuple[Encoded, bool], Image.Image] = {}
        self._room = cache_mb * 10**6
        self._keeping = threading.Lock()
        self._spare: deque[NDArray[np.float32]] = deque()

    def resized(self, source: ImageSource, *, draft: bool = False) -> Image.Image:
        """The image that every view is cut from.

        A `draft` decodes a large JPEG at reduced size. That alters pixels slightly, so it suits
        only augmented views: a file and the same image in memory must get the same set.
        """
        if isinstance(source, Image.Image):
            return self._resize(upright(source))
        if (image := self._kept.get((source, draft))) is None:
            at_least, headers = (
                2 * self.resized_side if draft else None,
                self.settings.dicom_headers,
            )
            image = self._resize(decode(source, at_least=at_least, dicom_headers=headers))
            size = BYTES_PER_PIXEL * image.width * image.height
            with self._keeping:
                if size <= self._room and self._kept.setdefault((source, draft), image) is image:
                    self._room -= size
        return image

    def _resize(self, image: Image.Image) -> Image.Image:
        image = as_rgb(image, level_rule(self.settings))
        resampling = Image.Resampling[self.settings.interpolation.upper()]
        if self.settings.resize == "stretch":
            return image.resize((self.resized_side,) * 2, resampling)
        short = min(image.size)
        width, height = (min(length, LONGEST_ASPECT * short) for length in image.size)
        left, top = (image.width - width) / 2, (image.height - height) / 2
        size = (width * self.resized_side // short, height * self.resized_side // short)
        return image.resize(size, resampling, (left, top, left + width, top + height))

    def tensor(self, views: Sequence[Pixels]) -> Tensor:
        """Normalised float32 [rows, 3, side, side]. Pixels reach the device as bytes."""
        shape = (len(views), self.side, self.side, 3)
        if self.device.type == "cpu":
            # One image at a time stays in the processor's cache.
            floats = self._recycled(shape)
            mean, std = self.mean.numpy(), self.std.numpy()
            for image, view in zip(floats, views, strict=True):
                image[...] = view
                image -= mean
                image /= std
            images = torch.from_numpy(floats)
        else:
            pixels = torch.from_numpy(np.stack(views) if views else np.empty(shape, np.uint8))
            if self.device.type == "cuda":
                pixels = pixels.pin_memory()
            images = (
                pixels.to(self.device, non_blocking=True).float().sub_(self.mean).div_(self.std)
            )
        images = images.permute(0, 3, 1, 2)
        return images if self.settings.allows_half else images.contiguous()  # else channels-last

    def _recycled(self, shape: tuple[int, ...]) -> NDArray[np.float32]:
        """Memory that no tensor uses any more. Fresh pages cost more than filling them does."""
        block = np.empty(0, np.float32)
        with suppress(IndexError):
            block = self._spare.popleft()
        if len(block) < math.prod(shape):
            block = np.empty(math.prod(shape), np.float32)
        lent = block[: math.prod(shape)].reshape(shape)
        weakref.finalize(lent, self._spare.append, block)
        return lent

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
        pending: deque[list[Future[list[Result]]]] = deque()
        try:
            for jobs in map(list, batches):
                # In runs, since handing over single cached images costs a fifth of their time.
                size = max(1, len(jobs) // (2 * self.workers))
                runs = (jobs[start : start + size] for start in range(0, len(jobs), size))
                pending.append([pool.submit(list, map(load, run)) for run in runs])
                if len(pending) > BATCHES_AHEAD:
                    yield [result for run in pending.popleft() for result in run.result()]
            while pending:
                yield [result for run in pending.popleft() for result in run.result()]
        finally:
            pool.shutdown(cancel_futures=True)
