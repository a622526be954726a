"""Sees a graph of the user's through to its result. Its tasks are not ours, so they are not followed."""

import secrets
from typing import Any

from stpdask.cluster.calls import reporting_loss
from stpdask.cluster.watch import View
from stpdask.passes.remote.attempts import Addresses, Node
from stpdask.passes.remote.supervisor import Supervisor


class CollectionSupervisor(Supervisor):
    """Takes the whole graph for one task, which is started once more for each worker that hangs."""

    def compute(self, collection: Any) -> Any:
        from dask.task_spec import Task

        self._collection = collection
        self._avoided = self._watch.aside()
        self._node = Node(Task(("collection",), collection.compute))
        self._roots[self._node.key] = self._node
        self._submit(collection, self._placement.allowed)
        return self.result(self._node.key)

    def _submit(self, collection: Any, allowed: Addresses) -> None:
        # The restriction is loose, since nothing would move the tasks if these workers went.
        options = {"workers": list(allowed), "allow_other_workers": True} if allowed else {}
        with reporting_loss(self._client):
            self._follow(self._node, self._client.compute(collection, **options), allowed)

    def _review(self, view: View) -> None:
        for attempt in tuple(self._node.attempts):
            self._settle(self._node, attempt)
        hung = {address for address, worker in view.workers.items() if worker.has_hung} - self._avoided
        if not hung or not self._placement.sound:
            return
        for address in hung:
            self._watch.say_once(address, "hung", "has hung, so the array is also computed without it")
            self._watch.set_aside(address)
        self._avoided |= hung
        self._submit(_under_new_keys(self._collection), self._placement.sound)


def _key_with(key: Any, token: str) -> Any:
    """Return a Dask key with the token added to its name."""
    if isinstance(key, tuple):
        return (f"{key[0]}-{token}", *key[1:])
    return f"{key}-{token}"


def _under_new_keys(array: Any) -> Any:
    """Return the same Dask array, made by tasks that the scheduler takes for others.

    Dask's own `clone` loses the dependencies between some kinds of task.
    """
    from dask._task_spec import convert_legacy_graph
    from dask.core import flatten

    token = secrets.token_hex(16)
    optimized = array.__dask_optimize__(array.dask, list(flatten(array.__dask_keys__())))
    graph = convert_legacy_graph(dict(optimized))  # without persisted chunks, which so keep their keys
    new_keys = {key: _key_with(key, token) for key in graph}
    renamed = {}
    for key, task in graph.items():
        inputs = {old: new_keys[old] for old in task.dependencies if old in new_keys}
        renamed[new_keys[key]] = task.substitute(inputs, key=new_keys[key])
    rebuild, arguments = array.__dask_postpersist__()
    return rebuild(renamed, *arguments, rename={array.name: f"{array.name}-{token}"})
