"""A second read of a Dask array within one graph, so that Dask need not hold the first."""

from collections.abc import Iterable

import dask.array as da
from dask._task_spec import convert_legacy_graph
from dask.base import clone_key, tokenize
from dask.core import flatten
from dask.graph_manipulation import checkpoint
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, GraphNode, Task, TaskRef
from dask.typing import Key


def read_again(array: da.Array, after: da.Array) -> da.Array:
    """Return the same array, made by copies of its tasks that start only once `after` is computed.

    This is the purpose of `dask.graph_manipulation.bind`, which however does not rename the
    dependencies of `Task` objects, such as those of a slice or a rechunk.
    """
    graph = array.dask
    nodes = convert_legacy_graph(dict(graph))
    seed = tokenize(array, after)
    outputs = list(flatten(array.__dask_keys__()))
    renamed = {key: clone_key(key, seed) for key in _repeatable(nodes, outputs)}
    if not renamed:
        return array

    gate = checkpoint(after)
    layers = {**graph.layers, **gate.dask.layers}
    dependencies = {**graph.dependencies, **gate.dask.dependencies}
    # Layer by layer, to keep annotations such as the workers that can see a file.
    for name, layer in graph.layers.items():
        copies = {renamed[key]: _copy(nodes[key], renamed, gate.key) for key in layer if key in renamed}
        below = graph.dependencies[name]
        layers[f"{name}-{seed}"] = MaterializedLayer(copies, annotations=layer.annotations)
        dependencies[f"{name}-{seed}"] = {gate.key, name, *(f"{other}-{seed}" for other in below)}

    name = f"read-again-{seed}"
    aliases = [Alias((name, *key[1:]), renamed.get(key, key)) for key in outputs]
    layers[name] = MaterializedLayer({alias.key: alias for alias in aliases})
    dependencies[name] = {f"{layer}-{seed}" for layer in array.__dask_layers__()}
    return da.Array(HighLevelGraph(layers, dependencies), name, array.chunks, meta=array)


def _repeatable(nodes: dict[Key, GraphNode], outputs: Iterable[Key]) -> set[Key]:
    """Find the tasks behind these keys, as far back as data that are held anyway."""
    found: set[Key] = set()
    waiting = list(outputs)
    while waiting:
        key = waiting.pop()
        # Literal data and the futures of a persisted array are not tasks.
        if key in found or type(nodes.get(key)) not in (Task, Alias):
            continue
        # What a peer-to-peer rechunk has sent can be collected only once.
        if any(type(nodes.get(other)).__name__ == "P2PBarrierTask" for other in nodes[key].dependencies):
            continue
        found.add(key)
        waiting += nodes[key].dependencies
    return found


def _copy(node: GraphNode, renamed: dict[Key, Key], gate: Key) -> GraphNode:
    """Rename a task and its dependencies. One that depends on no other copy waits for the gate."""
    key = renamed[node.key]
    substitutes: dict[Key, Key | GraphNode] = {
        old: renamed[old] for old in node.dependencies if old in renamed
    }
    if substitutes:
        return node.substitute(substitutes, key=key)
    return Task(key, _first, node, TaskRef(gate))


def _first(value: object, gate: None) -> object:
    return value
