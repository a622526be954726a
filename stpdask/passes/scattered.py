"""Keep large factors that are in memory out of the graphs that go to a scheduler."""

import io
import pickle
import threading
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import cloudpickle
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Task

from stpdask.cluster.existing import active_client
from stpdask.store.arrays import MemoryArrays

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client, Future

LARGE_BYTES = 1_000_000
"""Smaller factors go faster in the graph. Dask warns of a graph of ten times this."""

_sent: "WeakKeyDictionary[MemoryArrays, Future]" = WeakKeyDictionary()
"""All the lazy arrays of one result share one copy on the cluster, which goes when the last of them does."""
_sending = threading.Lock()


class _Scattered(MaterializedLayer):
    """Is the data in this process, and becomes a task on their futures when it is pickled for a scheduler.

    A future in the graph itself would end the array's life with the client's, and keep threads from
    computing it.
    """

    def __init__(self, key: str, value: object, outline: bytes, futures: list["Future"]) -> None:
        super().__init__({key: value})
        self._key, self._outline, self._futures = key, outline, futures

    def __reduce__(self) -> tuple[Any, ...]:
        client = active_client()
        if not all(_is_on(client, future) for future in self._futures):
            return MaterializedLayer, (self.mapping,)
        return MaterializedLayer, ({self._key: Task(self._key, _rebuild, self._outline, *self._futures)},)


class _Outliner(cloudpickle.Pickler):
    """Pickles all but the arrays of models in memory, which it lists."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.left_out: list[MemoryArrays] = []

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, MemoryArrays):
            return None
        self.left_out.append(value)
        return len(self.left_out) - 1


def _rebuild(outline: bytes, *left_out: MemoryArrays) -> object:
    class Filler(pickle.Unpickler):
        def persistent_load(self, index: int) -> MemoryArrays:
            return left_out[index]

    return Filler(io.BytesIO(outline)).load()


def _is_on(client: "Client | None", future: "Future") -> bool:
    return future.client is client and future.status == "finished"


def _send(client: "Client", arrays: MemoryArrays) -> "Future":
    with _sending:
        if arrays not in _sent or not _is_on(client, _sent[arrays]):
            # Every worker will need them, and one copy would be lost with its worker.
            _sent[arrays] = client.scatter(arrays, broadcast=True, hash=False)
        return _sent[arrays]


def layer_holding(key: str, value: object) -> MaterializedLayer:
    """Make a layer of one value, and send the large factors in it to the active client's workers."""
    if (client := active_client()) is None:
        return MaterializedLayer({key: value})
    outliner = _Outliner(outline := io.BytesIO())
    outliner.dump(value)
    # Scattering would wait for the first worker of an adaptive cluster, which starts only for work.
    if sum(arrays.nbytes for arrays in outliner.left_out) < LARGE_BYTES or not client.nthreads():
        return MaterializedLayer({key: value})
    return _Scattered(key, value, outline.getvalue(), [_send(client, arrays) for arrays in outliner.left_out])


def with_factors_scattered(array: "Array") -> "Array":
    """Apply `layer_holding` to what a new `from_array` reads from. This changes `array`."""
    layers: Any = array.dask.layers
    if (key := f"original-{array.name}") in layers:
        layers[key] = layer_holding(key, layers[key][key])
    return array
