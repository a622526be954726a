import json
import os
import re

import numpy as np
import pytest
import tifffile

import stpdask
from tests.cluster.conftest import FLAGS
from tests.conftest import S3_SECRET
from tests.system import one_line

pytestmark = [pytest.mark.slow, pytest.mark.every_python]


def test_from_and_to_s3(cli, s3, picture, check_store, tmp_path):
    stpdask.ingest(picture, "s3://bucket/in.zarr")
    done = cli("decompose", "s3://bucket/in.zarr", "s3://bucket/s", *FLAGS, "--json")
    assert done.returncode == 0, done.stderr
    check_store("s3://bucket/s")
    files = s3.cat(s3.find("bucket/s"))
    assert json.loads(done.stdout)["stored_bytes"] == sum(map(len, files.values()))
    assert S3_SECRET not in done.stdout + done.stderr + str(files)

    with pytest.raises(stpdask.InputError, match="already exists"):
        stpdask.compress("s3://bucket/in.zarr", "s3://bucket/s")
    small = stpdask.compress("s3://bucket/in.zarr", "s3://bucket/s", psnr=33, overwrite=True)
    assert stpdask.evaluate("s3://bucket/in.zarr", "s3://bucket/s").psnr >= 33
    assert not set(files) - {"bucket/s/zarr.json"} & set(s3.find("bucket/s"))
    stpdask.reconstruct("s3://bucket/s", tmp_path / "part.tif", region="100:300,200:500")
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "part.tif"), small.reconstruct()[100:300, 200:500]
    )

    assert stpdask.verify("s3://bucket/s").ok
    lost = next(name for name in s3.find("bucket/s") if "/c." in name)
    s3.rm_file(lost)
    with pytest.raises(stpdask.InputError, match=f"{lost} is missing"):
        stpdask.verify("s3://bucket/s")


def test_bad_urls_are_named_without_their_credentials(cli, s3, picture):
    one_line(cli("decompose", picture, "s3://no-bucket/s", *FLAGS), 2, "s3://no-bucket/s")
    assert not s3.exists("no-bucket")
    for arguments in (
        ("info", "s3://key:hunter2@bucket/a.tif"),
        ("compress", picture, "s3://key:hunter2@bucket/s"),
    ):
        refused = cli(*arguments)
        one_line(refused, 2, "s3://bucket/")
        assert "hunter2" not in refused.stderr


def test_names_that_look_like_patterns_or_other_places(s3):
    for name in ("scan1", "scan[1]"):
        stpdask.decompose(np.eye(8), f"s3://bucket/{name}", block=2, rank=2)
    assert stpdask.verify("s3://bucket/scan1").ok and stpdask.verify("s3://bucket/scan[1]").ok
    assert len(s3.find("bucket/scan[1]")) == len(s3.find("bucket/scan1"))
    stpdask.ingest(np.eye(8), "s3://bucket/eye.zarr")
    with pytest.raises(stpdask.InputError, match="overlaps"):
        stpdask.compress("s3a://bucket/eye.zarr", "s3://bucket/eye.zarr/s")


def test_a_public_bucket_is_read_without_credentials(cli, s3, tmp_path):
    stpdask.decompose(np.eye(8), "s3://bucket/public", block=2, rank=2)
    for name in s3.find("bucket/public"):
        s3.chmod(name, "public-read")
    nobody = {name: value for name, value in os.environ.items() if not re.match("AWS_.*(KEY|PROFILE)", name)}
    nobody |= dict.fromkeys(("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"), str(tmp_path / "none"))
    one_line(cli("verify", "s3://bucket/public", env=nobody), 2, "FSSPEC_S3_ANON=true")
    assert cli("verify", "s3://bucket/public", env=nobody | {"FSSPEC_S3_ANON": "true"}).returncode == 0
