"""The passes of `decompose`, which compute the paper's Algorithm 4 out of core.

`algebra/decomposition.py` has it on one page. Step 1, the transform, is done on each panel as it is read.
Step 2 is `basis` for the C, `project` for the B, and `factor` for their SVDs. `publish` stores those factors,
and step 3, the inverse transform, is left to whoever reads them.
"""
