"""PNG, JPEG, BMP, GIF, WebP and video."""

import struct
import zlib

import av
import imagecodecs
import numpy as np
import pytest
import pyvips
from PIL import Image, ImageCms, ImageOps, ImageSequence

import stpdask
from stpdask import InputError
from stpdask.base.raster import Window
from stpdask.io.readers.pictures import picture
from tests.io.readers.helpers import assert_reads, cut, noise, opened, pixels, refusal, smooth
from tests.meaning import field_of

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.fixture(autouse=True)
def narrow_bands(monkeypatch):
    monkeypatch.setattr(picture, "_BAND_BYTES", 1000)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("interlace", [False, True])
def test_png_keeps_its_depth(tmp_path, dtype, samples, interlace, caplog):
    data, path = noise((40, 50, *samples), dtype), tmp_path / "a.PNG"
    spaces = ("b-w", "srgb") if dtype == "uint8" else ("grey16", "rgb16")
    image = pyvips.Image.new_from_array(data, interpretation=spaces[samples > (2,)])
    image.pngsave(path, interlace=interlace, bitdepth=8 * data.itemsize)
    source = opened(path)
    assert (source.stream is None) == interlace
    assert source.metadata.colour.alpha == ("straight" if samples in [(2,), (4,)] else None)
    assert_reads(source, data, windows=4)
    assert not caplog.records


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_png_of_few_bits(tmp_path, bits):
    data = noise((20, 31), top=2**bits - 1)
    rows = np.packbits(np.unpackbits(data[..., None], axis=2)[..., -bits:].reshape(20, -1), axis=1)
    header = struct.pack(">IIB4x", 31, 20, bits)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()), b"IEND"]
    framed = ((len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    assert_reads(opened(tmp_path / "a.png"), data.astype(bool) if bits == 1 else data)
    assert opened(tmp_path / "a.png").metadata.values.bits == (bits if bits > 1 else None)


@pytest.mark.parametrize(
    ("mode", "transparency", "shown"),
    [("P", None, "RGB"), ("P", bytes([0, 90]), "RGBA"), ("L", 1, "LA"), ("RGB", (1, 1, 1), "RGBA")],
)
def test_png_palettes_and_transparency(tmp_path, mode, transparency, shown):
    image = Image.fromarray(noise((20, 30), top=3)).convert(mode)
    if mode == "P":
        image.putpalette(noise(12).tobytes())
    image.save(tmp_path / "a.png", transparency=transparency)
    with Image.open(tmp_path / "a.png") as saved:
        assert_reads(opened(tmp_path / "a.png"), np.asarray(saved.convert(shown)))


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, suffix, orientation):
    path, exif = tmp_path / f"a.{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(smooth(41, 59)).save(path, exif=exif)
    with Image.open(path) as saved:
        assert_reads(opened(path), np.asarray(ImageOps.exif_transpose(saved)), windows=3)


@pytest.mark.parametrize(("mode", "colour"), [("L", "gray"), ("RGB", "rgb"), ("CMYK", "cmyk")])
@pytest.mark.parametrize("options", [{"subsampling": 0}, {"subsampling": 1}, {}, {"progressive": True}])
def test_jpeg_is_the_same_streamed_or_whole(tmp_path, mode, colour, options):
    Image.fromarray(noise((67, 93, 3))).convert(mode).save(tmp_path / "a.jpeg", **options)
    source = opened(tmp_path / "a.jpeg")
    assert (source.metadata.colour.model, source.stream is None) == (colour, "progressive" in options)
    with Image.open(tmp_path / "a.jpeg") as saved:
        assert_reads(source, np.asarray(saved), windows=4)


def test_jpeg_of_twelve_bits(tmp_path):
    data = smooth(40, 50, 1)[..., 0].astype("uint16") * 16
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(data, 99, bitspersample=12))
    source = opened(tmp_path / "a.jpg")
    assert source.metadata.values.bits == 12 and np.abs(pixels(source).astype(int) - data).max() < 16


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_profile_and_trailing_bytes(tmp_path, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes() + bytes(70_000)
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(smooth(20, 30)).save(path, icc_profile=profile, dpi=(300, 300))
    before = pixels(opened(path))
    path.write_bytes(path.read_bytes() + bytes(200_000))
    assert opened(path).metadata.colour.icc == profile
    np.testing.assert_array_equal(pixels(opened(path)), before)


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_bmp(tmp_path, mode):
    image = Image.fromarray(noise((21, 33, 3))).convert(mode)
    image.save(tmp_path / "a.Bmp")
    assert_reads(opened(tmp_path / "a.Bmp"), np.asarray(image.convert("RGB") if mode == "P" else image))


def save_animation(path, mode="RGB", **options):
    frames = [Image.fromarray(noise((20, 30, len(mode)), seed=seed)) for seed in range(6)]
    frames[0].save(path, save_all=True, append_images=frames[1:], lossless=True, **options)
    return np.stack(frames)


@pytest.mark.parametrize("suffix", ["gif", "webp", "png"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_animations(tmp_path, suffix, mode):
    save_animation(path := tmp_path / f"a.{suffix}", mode)
    with Image.open(path) as saved:
        expected = np.stack([frame.convert(mode) for frame in ImageSequence.Iterator(saved)])
    assert opened(path).layout.axes == "TYXS"
    assert_reads(opened(path), expected)


def test_an_apngs_fallback_picture_is_not_a_frame(tmp_path):
    frames = save_animation(tmp_path / "a.png", default_image=True)
    assert_reads(opened(tmp_path / "a.png"), frames[1:])


def test_apng_keeps_sixteen_bits(tmp_path):
    data = noise((5, 20, 30, 3), "uint16")
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(data))
    assert_reads(opened(tmp_path / "a.png"), data)


def save_video(path, codec="libx264", rotation=0, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25, {"g": "7", "bf": "2"}, width=64, height=48)
        if rotation:
            stream.set_display_rotation(rotation)
        for shift in range(30):
            frame = av.VideoFrame.from_ndarray(np.roll(smooth(48, 64), 2 * shift, 1), "rgb24")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    with av.open(str(path)) as container:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.MP4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.ts", "mpeg2video"),
        ("a.mov", "mpeg4"),
    ],
)
def test_video(tmp_path, name, codec):
    frames = save_video(tmp_path / name, codec)
    source = opened(tmp_path / name)
    assert (source.layout.axes, field_of(source.metadata, "spacing")) == ("TYXS", {"T": (0.04, "second")})
    assert (source.chunks[2] < 90) == (name[2:] in ("MP4", "mkv", "mov"))
    assert_reads(source, frames)


@pytest.mark.skipif(
    not hasattr(av.VideoStream, "set_display_rotation"), reason="PyAV cannot write a rotation"
)
def test_video_is_turned_as_a_player_turns_it(tmp_path):
    frames = save_video(tmp_path / "a.mp4", rotation=90)
    assert_reads(opened(tmp_path / "a.mp4"), np.rot90(frames, axes=(1, 2)), windows=2)


@pytest.mark.parametrize(
    ("name", "options"), [("a.mp4", {}), ("a.mp4", {"movflags": "faststart"}), ("a.mkv", {}), ("a.avi", {})]
)
def test_a_cut_video_is_refused(tmp_path, name, options):
    save_video(path := tmp_path / name, "mpeg4", **options)
    assert name in refusal(cut(path, path.stat().st_size * 7 // 10))


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.gif", "a.webp", "b.gif", "b.png", "b.webp"])
def test_a_cut_picture_is_refused_when_opened(tmp_path, name):
    path = tmp_path / name
    save_animation(path) if name[0] == "b" else Image.fromarray(noise((40, 50, 3))).save(path)
    for size in [path.stat().st_size * share // 20 for share in range(19, 0, -1)] + [20, 9, 0]:
        assert name in refusal(cut(path, size))


@pytest.mark.parametrize("rows", [40, 39])
def test_a_damaged_png_is_an_error_whole_or_streamed(tmp_path, rows):
    Image.fromarray(noise((40, 50, 3))).save(path := tmp_path / "a.png")
    data = path.read_bytes()
    path.write_bytes(data[:3000] + bytes(500) + data[3500:])
    with pytest.raises(InputError, match=r"a\.png: cannot be read"):
        opened(path).read(Window.whole((rows, 50, 3)))


@pytest.mark.parametrize("suffix", ["png", "jpg", "gif", "bmp"])
def test_an_absurd_header_is_refused(tmp_path, suffix):
    Image.fromarray(noise((8, 8, 3))).save(path := tmp_path / f"a.{suffix}")
    data = bytearray(path.read_bytes())
    form, offset = {"png": (">II", 16), "gif": ("<HH", 6), "bmp": ("<II", 18)}.get(
        suffix, (">HH", data.find(b"\xff\xc0") + 5)
    )
    struct.pack_into(form, data, offset, 65000, 65000)
    if suffix == "png":
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    path.write_bytes(data)
    assert "65000 x 65000" in refusal(path)


@pytest.mark.parametrize(
    ("samples", "dtype"), [((), "uint8"), ((), "uint16"), ((3,), "uint8"), ((3,), "uint16")]
)
@pytest.mark.parametrize("sides", [(2, 1_000_001), (1_000_001, 1)])
def test_a_png_with_a_side_over_a_million(tmp_path, sides, samples, dtype):
    pixels = np.resize(noise(999, dtype), (*sides, *samples))
    stpdask.reconstruct(stpdask.compress(pixels, tmp_path / "s", lossless=True), tmp_path / "a.png")
    assert_reads(opened(tmp_path / "a.png"), pixels, windows=1)


@pytest.mark.parametrize(("last", "is_lost"), [(9, True), (10, False)])
def test_classes_of_one_colour_in_a_png_are_a_warning(tmp_path, last, is_lost):
    picture = Image.fromarray(noise((6, 10)) % 3)
    picture.putpalette([0, 0, 0, 9, 9, 9, 9, 9, last] + [0] * 30)
    picture.save(tmp_path / "a.png")
    assert ("have one colour" in str(opened(tmp_path / "a.png").cautions)) == is_lost
