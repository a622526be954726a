"""Write the API pages from the docstrings, with pdoc: build_api.py FOLDER. Fails where one is faulty."""

import inspect
import sys
import warnings
from pathlib import Path

import pdoc

import stpdask
from stpdask.api.options import PathLike

# pdoc reads a module's namespace, which holds none of the names that are imported on first use.
vars(stpdask).update({name: getattr(stpdask, name) for name in stpdask.__all__})
# It looks for the names in a quoted alias, StoreLike, where the alias is used and not where it is defined.
for name in stpdask.__all__:
    vars(inspect.getmodule(getattr(stpdask, name))).update(PathLike=PathLike, Result=stpdask.Result)
for module in (stpdask, stpdask.algebra):
    if bare := [name for name in module.__all__ if not inspect.cleandoc(getattr(module, name).__doc__ or "")]:
        sys.exit(f"{module.__name__} exports names that have no docstring: {', '.join(bare)}")

pdoc.render.configure(docformat="numpy", show_source=False, footer_text=f"stpdask {stpdask.__version__}")
with warnings.catch_warnings(record=True) as faults:
    warnings.simplefilter("always", UserWarning)
    pdoc.pdoc("stpdask", output_directory=Path(sys.argv[1]))
if faults:
    sys.exit("\n".join(str(fault.message) for fault in faults))
print(f"Open {Path(sys.argv[1], 'index.html')}")
