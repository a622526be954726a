"""What a Dask array's graph holds, and a window of it computed by the thread that asks.

Whoever made such an array has imported Dask, so importing it here costs nothing.

A persisted array or a plain `from_zarr` is read in place if its chunks suit the tiles, and any other is
staged. `evaluate` of two arrays makes only a pass or two, so it reads both in place, unless their chunks
share much of their work or suit the tiles badly. A plan allows a chunk three times its own size while it is
computed.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from dask.array import Array
    from dask.typing import Key
    from distributed import Client, Future


def _literals(array: "Array") -> Iterator[object]:
    """Yield what the graph lists key by key. Data and futures are there, and never in a blockwise layer."""
    from dask.highlevelgraph import MaterializedLayer
    from dask.task_spec import DataNode

    for layer in array.dask.layers.values():
        if isinstance(layer, MaterializedLayer):
            for value in layer.values():
                if isinstance(value, DataNode):
                    yield value.value
                else:
                    yield value


def _is_future(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("distributed"), "Future", ()))


def is_persisted(array: "Array") -> bool:
    """Tell whether every chunk exists already, in this process or on a cluster."""
    chunks = list(_literals(array))
    if len(array.dask.layers) > 1 or not chunks:
        return False
    return all(isinstance(chunk, np.ndarray) or _is_future(chunk) for chunk in chunks)


def zarr_behind(array: "Array") -> Any:
    """Return the Zarr array of a `from_zarr` that nothing was done to, or None."""
    if not array.name.startswith("from-zarr-") or len(array.dask.layers) != 2:
        return None
    kind = getattr(sys.modules.get("zarr"), "Array", ())
    return next((one for one in _literals(array) if isinstance(one, kind) and one.shape == array.shape), None)


def held_bytes(array: "Array") -> int:
    """Count the bytes of the NumPy arrays that would travel with the graph."""
    return sum(value.nbytes for value in _literals(array) if isinstance(value, np.ndarray))


def client_of(array: "Array") -> "Client | None":
    """Return the client whose futures are in the graph, if any are. Pickled futures have none."""
    values: Iterator[Any] = _literals(array)
    return next((value.client for value in values if _is_future(value)), None)


def rework(array: "Array") -> int:
    """Estimate how many times more work it is to compute each chunk alone than all of them together.

    >>> import dask.array as da
    >>> x = da.ones((100, 100), chunks=10)
    >>> rework(2 * x + 1), rework(x - x.mean()) > 50
    (1, True)
    """
    from dask.core import flatten

    def tasks(keys: set["Key"]) -> int:
        # Keys that are not tuples are mostly handles, such as an open file, which cost nothing to share.
        return sum(isinstance(key, tuple) for key in array.dask.cull(keys))

    middle = (array.name, *(count // 2 for count in array.numblocks))
    each_alone = tasks({middle}) * array.npartitions
    together = tasks(set(flatten(array.__dask_keys__())))
    return max(1, each_alone // together)


def compute_into(out: NDArray[Any], array: "Array", client: "Client | None") -> None:
    """Compute `array` into `out` a chunk at a time, on this thread.

    A task that handed its window to the cluster would wait for a slot while it held one. So only chunks
    that are persisted there are fetched: through `client`, or else the worker's own.
    """
    from dask._task_spec import convert_legacy_graph
    from dask.array.core import slices_from_chunks
    from dask.core import flatten
    from dask.local import get_sync
    from dask.task_spec import Task, TaskRef

    keys = list(flatten(array.__dask_keys__()))
    graph = convert_legacy_graph(dict(array.__dask_optimize__(array.dask, keys)))
    stores = [(f"store-{array.name}", index) for index in range(len(keys))]
    for store, key, place in zip(stores, keys, slices_from_chunks(array.chunks), strict=True):
        graph[store] = Task(store, _store, out[place], TaskRef(key))
    # Dask leaves a future out of the graph, as a key that the scheduler is known to have.
    if persisted := list({key for task in graph.values() for key in task.dependencies} - graph.keys()):
        for key, future in zip(persisted, _futures(persisted, client), strict=True):
            graph[key] = Task(key, future.result)
    get_sync(graph, stores, callbacks=())


def _store(into: NDArray[Any], chunk: NDArray[Any]) -> None:
    if chunk.shape != into.shape:  # NumPy would broadcast it
        raise ValueError(f"a chunk has the shape {chunk.shape}, where the array declares {into.shape}")
    into[...] = chunk


def _futures(keys: list["Key"], client: "Client | None") -> list["Future"]:
    from distributed import Future, get_client, get_worker, wait, worker_client

    client = client or get_client()
    futures: list[Future] = client.get({key: Future(key) for key in keys}, keys, sync=False)
    if not all(client.who_has(futures).values()):
        # They are unfinished, or were lost with a worker. Computing them may need this task's slot.
        with suppress(ValueError):  # outside a task there is no slot to give up
            get_worker()
            with worker_client():
                wait(futures)
    return futures
