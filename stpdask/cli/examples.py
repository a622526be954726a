"""The two examples with which each command's help starts, and the command classes that print them."""

from typing import NamedTuple

import click


class Example(NamedTuple):
    """What a user wants, and the arguments of `stpdask` that do it."""

    purpose: str
    arguments: str


EXAMPLES: dict[str, tuple[Example, Example]] = {
    "stpdask": (
        Example("Factor an image", "decompose scan.tif factors.stp.zarr --block 4x4 --rank 50"),
        Example("See the examples and flags of one command", "decompose --help"),
    ),
    "decompose": (
        Example(
            "Factors of a given block and rank, as in the paper",
            "decompose scan.tif factors.stp.zarr --block 4x4 --rank 50",
        ),
        Example(
            "Choose the block, terms and ranks for a relative error of 5%, within 2 GB",
            "decompose scan.tif close.stp.zarr --max-error 0.05 --memory 2GB",
        ),
    ),
    "compress": (
        Example("A small store with a PSNR of 38 dB", "compress scan.tif scan.stp.zarr --psnr 38"),
        Example(
            "A store for each file, with no sample off by more than 2",
            "compress 'scans/*.tif' stores --each --max-abs-error 2",
        ),
    ),
    "reconstruct": (
        Example("The whole image, as a TIFF with a pyramid", "reconstruct scan.stp.zarr copy.tif --pyramid"),
        Example(
            "Rows 0 to 199 and columns 100 to 299, at half the size",
            "reconstruct scan.stp.zarr detail.png --region 0:200,100:300 --downsample 2",
        ),
    ),
    "restore": (
        Example("Fill the pixels that a mask marks", "restore scan.tif filled.tif --mask holes.png"),
        Example("Replace outliers and remove noise", "restore scan.tif clean.tif --outliers --noise auto"),
    ),
    "evaluate": (
        Example("The error, PSNR and SSIM of a store", "evaluate scan.tif scan.stp.zarr"),
        Example(
            "The PSNR of each slice of any other copy, as JSON",
            "evaluate scan.tif copy.tif --metrics psnr --per-slice --json",
        ),
    ),
    "factors": (
        Example("U, S and V for MATLAB", "factors factors.stp.zarr usv.mat"),
        Example(
            "The first Kronecker term of a store that has several, for NumPy",
            "factors close.stp.zarr first.npz --term 0",
        ),
    ),
    "ingest": (
        Example("Decode a picture once, for many later runs", "ingest scan.png scan.zarr"),
        Example(
            "Give raw binary data a shape, a type and axes",
            "ingest stack.raw stack.zarr --shape 20x256x256 --dtype uint16 --axes ZYX",
        ),
    ),
    "view": (
        Example("Compare a store with its original in the browser", "view scan.stp.zarr --source scan.tif"),
        Example(
            "On a remote machine, serve a port that you forward with ssh -L",
            "view scan.stp.zarr --no-browser --port 8765",
        ),
    ),
    "info": (
        Example("How a file will be read: its shape, axes and type", "info scan.tif"),
        Example("The settings, error and size of a store, as JSON", "info scan.stp.zarr --json"),
    ),
    "verify": (
        Example("Check that no file of a store is missing or damaged", "verify scan.stp.zarr"),
        Example(
            "Check a store against its source before you delete the source",
            "verify scan.stp.zarr --source scan.tif",
        ),
    ),
    "sweep": (
        Example("Run every point of the grid that is not yet done", "sweep sweep.yaml"),
        Example(
            "See the plan for other ranks, without editing the file",
            "sweep sweep.yaml --set 'grid.0.rank=[10,20]' --dry-run",
        ),
    ),
    "compile": (
        Example("Compile once after installing, so that no later command waits for it", "compile"),
        Example("In a container's build, print only the result, as JSON", "compile --quiet --json"),
    ),
}
"""By command. Some read what an earlier one wrote; tests/cli/test_help.py runs them in this order."""


def example_lines(name: str) -> list[str]:
    """Return a command's examples as lines for a shell, each after its comment."""
    lines = []
    for example in EXAMPLES[name]:
        lines += [f"# {example.purpose}", f"stpdask {example.arguments}"]
    return lines


class Command(click.Command):
    """A command whose help has its examples directly after the usage line."""

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for line in example_lines(str(self.name)):
                # Click's other ways to write would wrap a line, which could then not be pasted.
                formatter.write(f"{' ' * formatter.current_indent}{line}\n")
        super().format_help_text(ctx, formatter)


class Group(Command, click.Group):
    """`stpdask` itself, with examples in the same place."""
