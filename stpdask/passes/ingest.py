"""Copy a source into a Zarr image, a shard at a time."""

from functools import partial
from typing import Any

from stpdask.base.raster.grid import Grid, share
from stpdask.io.source import Source
from stpdask.io.writers.zarr import create_image
from stpdask.io.writers.zarr_image import ZarrImage
from stpdask.passes.runner import Pass, Run
from stpdask.passes.stage import stage
from stpdask.plan.ingest import IngestPlan


def copy_to_zarr(run: Run, source: Source, plan: IngestPlan, location: str) -> None:
    run.progress.expect(["stage", "ingest"] if plan.staging else ["ingest"])
    source = stage(run, source, plan.staging)
    image = create_image(location, source.layout, source.metadata, plan.chunk, plan.shard)
    run.execute(Pass("ingest", plan.tasks, partial(_write_shards, source, image, plan)))


def _write_shards(source: Source, image: ZarrImage, plan: IngestPlan, task: int) -> dict[str, Any]:
    shards = Grid.over(source.layout.tensor_shape, plan.shard)
    for index in share(len(shards), plan.tasks, task):
        window = shards[index]
        image.write(window, source.read(window), source.mask(window))
    return {}
