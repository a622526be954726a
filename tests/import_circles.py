"""A contract for the import linter. Its own finds circles between packages, where this finds any."""

from graphlib import CycleError, TopologicalSorter

from importlinter import Contract, ContractCheck, output

FRONT = "stpdask"
"""It names every public function for type checkers, and imports none until it is asked for."""


class NoCircles(Contract):
    def check(self, graph, verbose):
        modules = graph.modules - {FRONT}
        imports = {module: graph.find_modules_directly_imported_by(module) - {FRONT} for module in modules}
        try:
            TopologicalSorter(imports).prepare()
        except CycleError as error:
            return ContractCheck(kept=False, metadata={"circle": error.args[1][::-1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" imports ".join(check.metadata["circle"]))
