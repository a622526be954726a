"""The passes of `decompose`, which compute the paper's Algorithm 4 out of core.

`algebra/decomposition.py` has it on one page. Step 1, the transform, is done on each panel as it is read.
Step 2 is `basis` for the C, `project` for the B, and `factor` for their SVDs. `publish` stores those factors,
and step 3, the inverse transform, is left to whoever reads them.

Neither the rearranged matrix nor the whole spectrum is ever formed. The passes, by the names that progress
shows, are these. Most runs need only a few.

- `stage` copies a source that cannot serve tiles cheaply to scratch.
- `survey` finds the fill of wholly empty areas, and `choose` the block.
- `sample-pca` or `pca` finds the PCA's matrix. Above about 400 megapixels it comes from 192 places.
- `sample` or `basis` sums each plane's Gram matrix of blocks, whose leading eigenvectors are the C. For many
  planes these are found in a further pass, `…-eigen`. A large picture with one term is read only once, plus
  the sample. Nothing can be proved of a sample of a slice that is mostly noise, where a faint pattern could
  hide, so a stack of 16 slices or more is never sampled.
- `basis-step…` finds the C of large blocks by subspace iteration, and `basis-refine` those of faint terms.
- `project` leaves each tile's part of every B in scratch. Its compiled kernels serve a few slices and real
  stacks. Other shapes, tight budgets and jobs too short to repay loading Numba use NumPy, which is also the
  reference that the kernels are tested against.
- `factor` takes the truncated SVD of each B. Pictures need 4 to 6 products with B, and noise 8 to 25.
- `trial` and `check` measure a choice of ranks for an error target.
- `holes` stores where the holes are, and `refit` fits the known samples again.
- `fill` repeats the passes up to `project`, with an undeclared fill value as a hole.
- `publish` writes U, σ, V and C, and `edges` takes the padding's share off the errors.
"""
