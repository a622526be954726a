"""The passes of `compress`: sample, code, adjust until the target is met, pack.

By the names that progress shows:

- `stage` copies a source that cannot serve tiles cheaply to scratch.
- `profile` finds ranges and fill values, and forecasts the error at any step. An exact copy needs none. For a
  PSNR or a ratio of 8-bit data it reads an eighth of a large input. It runs again if it finds a fill value.
- `code` codes, decodes and measures the tiles. For a target over the whole it runs in up to four waves.
- `adjust` codes just enough tiles again, if the total still misses.
- `pack` joins the coded tiles into the store's files.
"""
