"""The mathematics: NumPy in, NumPy out.

`decompose` projects on a few dense C, in `stp/`, and `compress` on all terms of a separable basis, in
`coding/`. `quad_ans/` only decodes the first release's stores. Numba compiles inner loops, through `jit/`.
"""
