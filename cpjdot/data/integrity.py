"""Reading every sample once: which images are unreadable, and which samples are identical."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from cpjdot.data.domain import Domain, Domains
from cpjdot.data.images import UnreadableImageError, open_image
from cpjdot.errors import InputError
from cpjdot.names import counted, listing

DIGEST_BYTES = 16
THREADS = min(8, os.cpu_count() or 1)
QUEUED = 256
# Decoding a large JPEG at a fraction of its size still reads, and so tests, all of its data.
DECODED_SIDE = 224

Result = TypeVar("Result")


def verify_domains(domains: Domains, *, skip_unreadable: bool) -> Domains:
    """Both domains with their `digests`. One error lists the unreadable images of both."""
    (source, target), unreadable = inspect(
        [domains.source, domains.target], skip_unreadable=skip_unreadable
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
    domains: Sequence[Domain], *, skip_unreadable: bool
) -> tuple[list[Domain], dict[str, str]]:
    """Each domain's readable samples with their digests, and why each other image is unreadable."""
    inspected = []
    unreadable: dict[str, str] = {}
    for domain in domains:
        results: list[bytes | str]
        if domain.features is not None:
            results = [_digest(row.tobytes()) for row in domain.features]
        else:
            results = list(map_files(_pixel_digest, list(np.asarray(domain.paths)), "Checking"))
        readable = np.array([isinstance(result, bytes) for result in results])
        if not readable.all():
            paths = np.asarray(domain.paths)[~readable]
            causes = [result for result in results if isinstance(result, str)]
            unreadable.update(zip(paths, causes, strict=True))
            if skip_unreadable:  # otherwise the caller refuses them
                domain = domain.noting(
                    f"{domain.name}: skipped {counted(len(paths), 'unreadable image')}: "
                    f"{listing(domain.ids[~readable])}."
                )
            domain = domain.take(readable)
        digests = b"".join(result for result in results if isinstance(result, bytes))
        inspected.append(replace(domain, digests=np.frombuffer(digests, f"V{DIGEST_BYTES}")))
    return inspected, unreadable


def unreadable_error(causes: Mapping[str, str]) -> InputError:
    lines = "".join(f"\n  {path}: {cause}" for path, cause in causes.items())
    return InputError(
        f"{counted(len(causes), 'image')} cannot be read:{lines}\n"
        "Replace or remove them, or leave them out with --set data.skip_unreadable=true."
    )


def copy_notices(domains: Domains, rows: Mapping[str, Sequence[int]]) -> list[str]:
    """A notice for each two parts that hold identical samples. `rows` is the target's split."""
    source, target = domains.source, domains.target
    if source.digests is None or target.digests is None:
        return []
    # A transductive pool repeats the evaluated rows by design, so their own part comes last.
    part_of = {row: part for part in sorted(rows, key="unlabeled".__ne__) for row in rows[part]}
    first_seen: dict[bytes, dict[str, str]] = {}
    for digest, name in zip(source.digests.tolist(), source.ids, strict=True):
        first_seen.setdefault(digest, {"source": name})
    pairs: dict[tuple[str, ...], list[str]] = {}
    for row, part in sorted(part_of.items(), key=lambda item: list(rows).index(item[1])):
        seen = first_seen.setdefault(target.digests[row].tobytes(), {})
        for other, name in seen.items():
            if other != part:
                pairs.setdefault((other, part), []).append(f"{name} = {target.ids[row]}")
        seen.setdefault(part, target.ids[row])

    kind = "feature row" if source.paths is None else "image"
    notices = [
        f"Identical in {' and '.join(parts)}: {counted(len(copies), kind)}: {listing(copies)}."
        for parts, copies in pairs.items()
    ]
    if notices:
        notices[-1] += " Copies flatter the results. Remove them, or give target copies one group."
    return notices


def map_files(read: Callable[[str], Result], paths: Sequence[str], verb: str) -> Iterator[Result]:
    """`read` for each path in order, on several threads, with only a few files open at a time."""
    progress = tqdm(total=len(paths), desc=f"{verb} images", disable=None, leave=False, delay=1)
    with progress, ThreadPoolExecutor(THREADS) as threads:
        for start in range(0, len(paths), QUEUED):
            for result in threads.map(read, paths[start : start + QUEUED]):
                progress.update()
                yield result


def _pixel_digest(path: str) -> bytes | str:
    """What an image shows, whatever its name and metadata; or why it cannot be read."""
    try:
        image = open_image(path, at_least=DECODED_SIDE)
    except UnreadableImageError as error:
        return error.cause
    return _digest(repr(image.size).encode(), image.tobytes())


def _digest(*contents: bytes) -> bytes:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return digest.digest()[:DIGEST_BYTES]
