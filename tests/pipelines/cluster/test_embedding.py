import argparse

import numpy as np
import ray

from cpjdot.feeds.image_loader import CHUNK_ROWS
from cpjdot.models.embedding import Embedder, embed_samples
from pipelines.cluster.connection import open_cluster
from pipelines.cluster.embedding import RayExtractor
from pipelines.cluster.flags import add_ray_flags
from tests.photos import TINY, photo_settings, write_photos


def test_workers_embed_in_order_and_each_lost_one_is_made_up_for(
    ray_address, tmp_path, monkeypatch, caplog
):
    paths = write_photos(tmp_path / "photos", 22 * CHUNK_ROWS).paths
    model = photo_settings().model
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "local"))
    expected = embed_samples(paths, model)
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    parser = argparse.ArgumentParser()
    add_ray_flags(parser)

    with open_cluster(parser.parse_args(["--address", ray_address])) as cluster:
        cluster.connect([TINY])
        embedder = Embedder(model, elsewhere=lambda _: extractor)
        extractor = RayExtractor(cluster, embedder)
        for number, (rows, features) in enumerate(embedder.chunks(paths)):
            np.testing.assert_allclose(features, expected[rows], atol=1e-6)
            assert len(extractor._results) <= 8
            if number in (0, 10):
                assert "here" not in vars(embedder)  # the driver has computed nothing so far
                ray.kill(extractor._actors[0])

    assert rows.stop == len(paths)
    assert caplog.text.count("A worker stops embedding") == 2
    assert "No worker can embed" in caplog.text
    assert len(list((tmp_path / "cache").rglob("*.safetensors"))) == len(paths)
