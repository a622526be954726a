import re
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import stpdask
from stpdask.algebra import is_unitary
from tests.pictures import noise, photograph, relative_error, unrounded
from tests.system import ROOT

OPTIONS = {"block": (2, 3), "rank": 3, "solver": "exact"}


@pytest.mark.parametrize(("slices", "complex_"), [(3, False), (3, True), (130, False)])
def test_the_identity_factors_each_slice_alone(tmp_path, slices, complex_):
    a = noise((12, 18, slices), 0, complex_)
    result = stpdask.decompose(a, tmp_path / "s", transform="identity", **OPTIONS)
    assert result.transform == "identity"
    assert_allclose(
        result.reconstruct()[..., 2], stpdask.decompose(a[..., 2], **OPTIONS).reconstruct(), atol=1e-10
    )
    assert_allclose(unrounded(result), result.reconstruct(), atol=1e-10)


@pytest.mark.parametrize("complex_input", [False, True])
@pytest.mark.parametrize("complex_matrix", [False, True])
def test_a_matrix_is_the_identity_on_the_transformed_tubes(tmp_path, complex_input, complex_matrix):
    a, matrix = noise((12, 18, 4), 0, complex_input), np.linalg.qr(noise((4, 4), 1, complex_matrix)).Q
    np.save(tmp_path / "secret.npy", matrix)
    options = OPTIONS | {"rank": [3, 0, 2, 1]}
    result = stpdask.decompose(a, tmp_path / "s", transform=tmp_path / "secret.npy", **options)
    expected = (
        stpdask.decompose(a @ matrix.T, transform="identity", **options).reconstruct().compute()
        @ matrix.conj()
    )
    assert_allclose(unrounded(result), expected, atol=1e-10)
    assert_allclose(result.reconstruct(), expected if complex_input else expected.real, atol=1e-10)
    assert result.model_error == pytest.approx(relative_error(a, result.reconstruct()))
    assert_allclose(result.transform, matrix, atol=1e-14)
    assert "secret" not in (tmp_path / "s/zarr.json").read_text()


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("lengths", [(5, 3), (4, 2), (2, 3, 4), (1, 6), (46, 3)])
@pytest.mark.parametrize("name", ["dftn", "dctn"])
def test_further_axes_are_transformed_one_by_one(tmp_path, name, lengths, complex_):
    a, axes = noise((12, 18, *lengths), 0, complex_), tuple(range(2, 2 + len(lengths)))
    spectrum = np.fft.fftn(a, axes=axes) if name == "dftn" else scipy.fft.dctn(a, axes=axes, norm="ortho")
    letters = "YX" + "TZC"[: len(lengths)]
    alone = stpdask.decompose(spectrum, axes=letters, transform="identity", **OPTIONS)
    back = alone.reconstruct().compute()
    expected = (
        np.fft.ifftn(back, axes=axes) if name == "dftn" else scipy.fft.idctn(back, axes=axes, norm="ortho")
    )

    result = stpdask.decompose(a, tmp_path / "s", axes=letters, transform=name, **OPTIONS)
    assert result.transform == name
    assert_allclose(result.singular_values(), alone.singular_values(), rtol=1e-9)
    assert_allclose(result.reconstruct(), expected, atol=1e-10)
    assert_allclose(unrounded(result), expected.reshape(12, 18, -1), atol=1e-10)
    assert result.model_error == pytest.approx(relative_error(a, expected))
    assert is_unitary(result.factors(full_matrices=True)[0], result.transform)


def test_conjugates_over_several_axes_need_one_rank():
    a, options = noise((12, 18, 2, 3)), {"axes": "YXTC", "transform": "dftn", "block": 2}
    assert stpdask.decompose(a, rank=[4, 3, 3, 2, 1, 1], **options).block_rank == [4, 3, 3, 2, 1, 1]
    with pytest.raises(stpdask.InputError, match="slices 4 and 5 are conjugates"):
        stpdask.decompose(a, rank=[4, 3, 3, 2, 1, 2], **options)


def test_with_one_further_axis_dftn_is_the_dft_and_with_many_slices_a_block_is_chosen():
    assert stpdask.decompose(noise((12, 18, 3)), transform="dftn", **OPTIONS).transform == "dft"
    a = noise((8, 8, 400, 3))
    result = stpdask.decompose(a, axes="YXTC", transform="dftn", max_error=0.5)
    assert relative_error(a, result.reconstruct()) <= 0.5


def test_the_transform_of_one_run_serves_another():
    a = photograph(200, 200)
    first = stpdask.decompose(a, rank=10, transform="pca")
    again = stpdask.decompose(a, rank=10, transform=first.transform)
    assert again.model_error == pytest.approx(first.model_error, rel=1e-4)
    assert again.info().settings["transform"] == "matrix"


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        ("wavelet", "must be dft, dct, pca, identity"),
        ("absent.npy", "cannot be read"),
        ("cut.npy", "not a whole .npy file"),
        (np.ones((3, 3)), "must be unitary"),
        (np.full((3, 3), np.nan), "must be unitary"),
        (np.eye(3)[:2], "square"),
        (np.eye(4), "has 3 slice"),
    ],
)
def test_what_is_no_transform_is_refused(tmp_path, monkeypatch, transform, cause):
    monkeypatch.chdir(tmp_path)
    np.save("cut.npy", np.eye(3))
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:-9])
    with pytest.raises(stpdask.InputError, match=cause):
        stpdask.decompose(noise((12, 18, 3)), transform=transform, **OPTIONS)


@pytest.mark.parametrize("name", ["identity", "matrix", "dftn", "dctn"])
def test_a_stored_transform_opens_and_the_format_page_reads_it(name):
    store, page = ROOT / f"tests/fixtures/decompose-{name}.stp.zarr", {}
    expected = np.load(ROOT / f"tests/fixtures/decompose-{name}.npy")
    assert_allclose(stpdask.open(store).reconstruct().compute() * 1.0, expected, atol=1)
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/formats/store.md").read_text("utf-8"), re.DOTALL)[1],
        page,
    )
    assert_allclose(page["read_model"](store), expected.reshape(*expected.shape[:2], -1), atol=0.501)
