"""Reading every sample once: which images are unreadable, and a digest of each other sample."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from cpjdot.data.domain import Domain, Domains
from cpjdot.data.groups.copies import DIGEST_BYTES, digest, row_digests
from cpjdot.data.images.decoding import Encoded, UnreadableImageError, as_rgb, decode
from cpjdot.data.images.levels import EXTENT, LevelRule, extent, window_notices
from cpjdot.errors import InputError
from cpjdot.names import counted, listing

# More than most machines' cores, since on a network mount they mostly wait.
THREADS = 16
QUEUED = 256
# Decoding a large JPEG at a fraction of its size still reads, and so tests, all of its data.
DECODED_SIDE = 224
# An image is nearly black if it stays below this share of white, and washed out beyond this one.
DARK, WASHED_OUT = 0.1, 2
# A few such images are the data's own business.
NOTABLE_SHARE = 0.05
FAULTS_SHOWN = 50

Result = TypeVar("Result")


def verify_domains(
    domains: Domains, *, skip_unreadable: bool, dicom_headers: bool = True
) -> Domains:
    """Both domains with their `digests`. One error lists the unreadable images of both."""
    (source, target), unreadable = inspect(
        [domains.source, domains.target],
        skip_unreadable=skip_unreadable,
        dicom_headers=dicom_headers,
    )
    if unreadable and not (skip_unreadable and len(source) and len(target)):
        raise unreadable_error(unreadable)
    return replace(domains, source=source, target=target)


def verify_images(domain: Domain, *, skip_unreadable: bool) -> Domain:
    """The same for a single input."""
    (readable,), unreadable = inspect([domain], skip_unreadable=skip_unreadable)
    if unreadable and not (skip_unreadable and len(readable)):
        raise unreadable_error(unreadable)
    return readable


def inspect(
    domains: Sequence[Domain], *, skip_unreadable: bool, dicom_headers: bool = True
) -> tuple[list[Domain], dict[str, str]]:
    """Each domain's readable samples with their digests, and why each other image is unreadable."""
    inspected = []
    unreadable: dict[str, str] = {}
    for domain in domains:
        if domain.features is not None:
            inspected.append(replace(domain, digests=row_digests(domain.features)))
            continue
        examine = partial(_examine, dicom_headers=dicom_headers)
        results = list(map_files(examine, list(np.asarray(domain.paths)), "Checking"))
        readable = np.array([not isinstance(result, str) for result in results])
        if not readable.all():
            images = zip(np.asarray(domain.paths)[~readable], domain.ids[~readable], strict=True)
            paths = [p if isinstance(p, str) else f"{domain.name}, sample {n}" for p, n in images]
            causes = [result for result in results if isinstance(result, str)]
            unreadable.update(zip(paths, causes, strict=True))
            if skip_unreadable:  # otherwise the caller refuses them
                domain = domain.noting(
                    f"{domain.name}: skipped {counted(len(paths), 'unreadable image')}: "
                    f"{listing(domain.ids[~readable])}."
                )
            domain = domain.take(readable)
        found = [result for result in results if not isinstance(result, str)]
        digests = np.frombuffer(b"".join(own for own, _ in found), f"V{DIGEST_BYTES}")
        extents = np.array([own for _, own in found], EXTENT)
        inspected.append(replace(domain, digests=digests, extents=extents))
    return inspected, unreadable


def unreadable_error(causes: Mapping[str, str]) -> InputError:
    lines = "".join(f"\n  {path}: {why}" for path, why in islice(causes.items(), FAULTS_SHOWN))
    if (more := len(causes) - FAULTS_SHOWN) > 0:
        lines += f"\n  and {more:,} more, which `cpjdot check --out FOLDER` lists in check.json"
    return InputError(
        f"{counted(len(causes), 'image')} cannot be read:{lines}\n"
        "Replace or remove them, or leave them out with --set data.skip_unreadable=true."
    )


def contrast_notices(domain: Domain, rule: LevelRule) -> list[str]:
    """Say if many of an input's images lose their contrast on the way to the network."""
    name, ids, extents = domain.name, domain.ids, domain.extents
    if extents is None or not len(extents):
        return []
    is_deep, greatest = ~np.isnan(extents["format_white"]), extents["greatest"]
    if isinstance(rule, str):
        deep = greatest / extents["format_white"].clip(1e-30) if rule == "format" else 1
    else:
        deep = (greatest - rule[0]) / (rule[1] - rule[0])
    brightest = np.where(is_deep, deep, greatest / 255)
    levels = "Train or embed with model.white_level at their range, or `image` to scale each."
    cases = [
        ("nearly black", is_deep & (brightest < DARK), levels),
        ("washed out", brightest > WASHED_OUT, levels),
        (
            "nearly black",
            ~is_deep & (brightest < DARK),
            "Masks are no samples, and 16-bit colour is read by its upper 8 bits.",
        ),
    ]
    return window_notices(name, extents, rule) + [
        f"{name}: {rows.sum():,} of {len(ids):,} images come out {fault}: "
        f"{listing(ids[rows])}. {why}"
        for fault, rows, why in cases
        if rows.mean() > NOTABLE_SHARE
    ]


def map_files(
    read: Callable[[Encoded], Result], paths: Sequence[Encoded], verb: str
) -> Iterator[Result]:
    """`read` for each path in order, on several threads, with only a few files open at a time."""
    progress = tqdm(total=len(paths), desc=f"{verb} images", disable=None, leave=False, delay=1)
    with progress, ThreadPoolExecutor(THREADS) as threads:
        for start in range(0, len(paths), QUEUED):
            for result in threads.map(read, paths[start : start + QUEUED]):
                progress.update()
                yield result


def _examine(path: Encoded, *, dicom_headers: bool) -> tuple[bytes, tuple[float, ...]] | str:
    """A digest of what an image shows, whatever its metadata, and its extent; or its fault."""
    try:
        image = decode(path, at_least=DECODED_SIDE, dicom_headers=dicom_headers)
    except UnreadableImageError as error:
        return error.cause
    rgb = as_rgb(image, "image")
    return digest(repr(rgb.size).encode(), rgb.tobytes()), extent(image, rgb)
