import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, and BLAS threads that wait for a busy core slow the dense references many times.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

ROOT = Path(__file__).parent.parent

collect_ignore = ["import_circles.py"]  # a contract of the import linter, which only `make lint` installs

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _signals_arrive():
    """Some tests send Ctrl-C, which a background job ignores, or a hang-up, which nohup does."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        # Child processes would inherit the ignoring, but they do not inherit a handler.
        signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.fixture(autouse=True, scope="module")
def _only_listed_kernels_are_compiled():
    """Else `stpdask compile` would leave something to compile."""
    yield
    if compiled := sys.modules.get("stpdask.kernels.jit.compiled"):
        from stpdask.kernels.signatures import every

        ours = [kernel for kernel in compiled.KERNELS if kernel.__module__.startswith("stpdask.")]
        used = {(kernel, types) for kernel in ours for types in kernel.signatures}
        assert [f"{kernel.__name__}{types}" for kernel, types in used - set(every())] == []


@pytest.fixture(scope="session")
def samples():
    folder = ROOT.parent / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("the public sample files are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def science_samples(samples):
    if not (folder := samples.with_name("samples-science")).is_dir():
        pytest.skip("the public scientific sample files are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def cli():
    def run(*arguments, **options):
        command = [sys.executable, "-m", "stpdask", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)

    return run


@pytest.fixture(scope="module")
def slurm():
    """The environment in which to use a real one-node SLURM on loopback."""
    from tests.slurm import one_node

    with one_node() as environment:
        yield environment


S3_SECRET = "dummy-secret-key"


@pytest.fixture(scope="module")
def s3():
    """moto's server on loopback, with a bucket named 'bucket'. Commands find it through the environment."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": S3_SECRET,
        "AWS_DEFAULT_REGION": "eu-west-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        filesystem = s3fs.S3FileSystem(use_listings_cache=False)
        filesystem.mkdir("bucket", region_name="eu-west-1")
        yield filesystem
        filesystem.rm("bucket", recursive=True)
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def as_if_large(monkeypatch):
    """Small files take the path of large ones: windows are decoded, not cut from one held copy."""
    monkeypatch.setattr("stpdask.io.readers.derived.views.HELD_BYTES", 0)
