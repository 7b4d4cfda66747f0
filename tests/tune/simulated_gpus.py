"""Work as it would go on two GPUs, of which another program has filled the second."""

import json
import logging
import os

import ray
import torch

TOO_WIDE = 17


def on_a_faulty_host(log, work, settings, task, **options):
    [gpu] = map(int, ray.get_gpu_ids())
    seen = [os.getpid(), gpu, os.environ["CUDA_VISIBLE_DEVICES"], torch.get_num_threads()]
    with log.open("a") as file:
        print(json.dumps(seen), file=file)
    torch.set_num_threads(1)  # the tests share few cores
    logging.getLogger("cpjdot.transport").warning("Triton found no compiler.")
    if gpu == 1 or settings.model.hidden == TOO_WIDE:
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB.")
    return work(settings, task, **options)
