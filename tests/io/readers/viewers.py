"""The public samples as readers that share no code with ours show them."""

import warnings
from pathlib import Path

import numpy as np
import pyvips
import rasterio
import zarr
from PIL import Image, ImageOps, ImageSequence

FOLDER = Path(__file__).parents[4] / "shared" / "samples"
NAMES = sorted(path.name for path in FOLDER.glob("*.*") if path.suffix != ".tsv") or ["none"]

PILLOW_MODES = {
    "bilevel": "1",
    "cielab8": "LAB",
    "gif_": "RGBA",
    "jpeg_cmyk": "CMYK",
    "jpeg_exif": "RGB",
    "multipage_3x": "RGB",
    "png_palette": "RGBA",
    "webp": "RGBA",
}
ZARR_ARRAYS = {"omezarr05_5d.ome.zarr": "0", "omezarr05_bioformats2raw.ome.zarr": "0/0"}


def as_a_viewer_shows(path):
    name = path.name
    if name.endswith(".zarr"):
        return zarr.open_array(path / ZARR_ARRAYS.get(name, ""), mode="r")[...]
    if name.endswith(".npy"):
        return np.load(path)
    if name.startswith(("png_rgb16", "png_gray16")):
        return pyvips.Image.new_from_file(str(path)).numpy()
    if name.startswith("palette8"):
        return pyvips.Image.new_from_file(str(path)).copy_memory().autorot().numpy()
    if name.startswith("gray4"):
        with Image.open(path) as image:
            return np.asarray(image) // 17
    for prefix, mode in PILLOW_MODES.items():
        if name.startswith(prefix):
            with Image.open(path) as image:
                shown = [
                    ImageOps.exif_transpose(frame).convert(mode) for frame in ImageSequence.Iterator(image)
                ]
            # Pillow's bands of Lab are offset, as ours are.
            frames = [np.dstack(frame.split()) if mode == "LAB" else np.asarray(frame) for frame in shown]
            return frames[0] if len(frames) == 1 else np.stack(frames)
    # GDAL would turn CMYK into RGB.
    location = f"GTIFF_RAW:{path}" if name.startswith("cmyk") else path
    with warnings.catch_warnings(action="ignore"), rasterio.open(location) as file:
        bands = file.read()
        planar = file.interleaving is not None and file.interleaving.name == "band"
    bands = bands.astype("float16") if "float16" in name else bands
    return bands[0] if len(bands) == 1 else bands if planar else np.moveaxis(bands, 0, -1)
