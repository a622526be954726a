"""A store behind a web server, in a zip file, and on a file system that misbehaves."""

import errno
import http.server
import os
import re
import shutil
import threading
import zipfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import stpdask
from stpdask import InputError, StpdaskError
from stpdask.base.files.folders import LocalFolder
from tests.pictures import photograph
from tests.system import contents


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    for module in ("retries", "folders"):
        monkeypatch.setattr(f"stpdask.base.files.{module}.PAUSES", (0.001, 0.001))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """With shards, whose index is at their end."""
    path = tmp_path_factory.mktemp("served") / "s.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stpdask.plan.publishing.band_rows", lambda rows, columns: 7)
        stpdask.decompose(photograph(96, 120), path, block=4, rank=6)
    assert b"sharding" in next(path.glob("g*/u/zarr.json")).read_bytes()
    return path


def check_same(location, store):
    here, there = stpdask.open(store), stpdask.open(location)
    np.testing.assert_array_equal(there.reconstruct().compute(), here.reconstruct().compute())
    assert stpdask.info(location).stored_bytes == sum(map(len, contents(store).values()))
    assert stpdask.verify(location).ok


class Plain(http.server.SimpleHTTPRequestHandler):
    """As ``python -m http.server``: every range is answered with the whole file."""

    def log_message(self, *arguments):
        pass


class Guarded(Plain):
    """As Azure: a token, no listings, and no ranges from the end."""

    def do_GET(self):
        path, span = Path(self.translate_path(self.path)), self.headers.get("Range")
        found = re.fullmatch(r"bytes=(\d+)-(\d*)", span or "bytes=0-")
        if not self.path.endswith("?token=hush") or not path.is_file() or not found:
            return self.send_error(403 if not self.path.endswith("?token=hush") else 404 if found else 400)
        data = path.read_bytes()[int(found[1]) : int(found[2]) + 1 if found[2] else None]
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.send_body(data)

    do_HEAD = do_GET

    def send_body(self, data):
        if self.command == "GET":
            self.wfile.write(data)


class Flaky(Guarded):
    """Of like requests the first is refused and the second breaks off."""

    def do_GET(self):
        request = (self.command, self.path, self.headers.get("Range"))
        self.turn = self.server.seen[request] = self.server.seen.get(request, 0) + 1
        return self.send_error(503) if self.turn == 1 else super().do_GET()

    do_HEAD = do_GET

    def send_body(self, data):
        super().send_body(data[:-1] if self.turn == 2 else data)


class Overloaded(Guarded):
    def do_GET(self):
        return self.send_error(503) if "/u/c" in self.path else super().do_GET()

    do_HEAD = do_GET


@contextmanager
def serving(folder, handler):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder))
    server.seen = {}
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    ("handler", "end"), [(Plain, "/"), (Guarded, "/?token=hush"), (Flaky, "?token=hush")]
)
def test_a_store_behind_a_web_server(store, handler, end):
    with serving(store.parent, handler) as url:
        check_same(f"{url}/s.zarr{end}", store)
        assert "hush" not in str(stpdask.info(f"{url}/s.zarr{end}"))


def test_a_server_that_refuses_is_not_taken_for_damage(store):
    with serving(store.parent, Overloaded) as url:
        with pytest.raises(stpdask.RunError, match=r"503.*u/c") as caught:
            stpdask.verify(f"{url}/s.zarr?token=hush")
        assert "hush" not in str(caught.value)
        with pytest.raises(InputError, match="403"):
            stpdask.open(f"{url}/s.zarr?token=expired")
        with pytest.raises(InputError, match="reading only"):
            stpdask.decompose(np.eye(8), f"{url}/new.zarr", block=2, rank=1)


@pytest.mark.parametrize("top", [".", "s.zarr"])
def test_a_zipped_store_opens_by_its_path(store, tmp_path, top):
    archive = shutil.make_archive(tmp_path / "s", "zip", store if top == "." else store.parent, top)
    check_same(archive, store)
    with serving(tmp_path, Guarded) as url:
        assert stpdask.verify(f"{url}/s.zip?token=hush").ok
    with pytest.raises(InputError, match="is a file"):
        stpdask.decompose(np.eye(8), archive, block=2, rank=1, overwrite=True)


def test_a_damaged_zip_file_is_named(store, tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "s.zip", "w") as file:
        for name, data in contents(store).items():
            if "/v/c" not in name:
                file.writestr(name, data)
    with pytest.raises(InputError, match=r"s\.zip/g1-\w+/v/c\S+ is missing"):
        stpdask.verify(archive)
    archive.write_bytes(archive.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"s\.zip: cannot be read as a zip file"):
        stpdask.open(archive)


def test_stale_handles_are_tried_again(tmp_path, monkeypatch):
    def every_other(real):
        def call(path, *arguments, **options):
            key = (real, threading.get_ident())
            if tmp_path in path.parents and not path.name.endswith(".partial") and key not in failed:
                failed.add(key)
                raise OSError(errno.ESTALE, "Stale file handle")
            failed.discard(key)
            return real(path, *arguments, **options)

        return call

    failed = set()
    for name in ("open", "lstat", "iterdir"):
        monkeypatch.setattr(Path, name, every_other(getattr(Path, name)))
    stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1)
    assert stpdask.verify(tmp_path / "s").ok
    monkeypatch.setattr("stpdask.base.files.retries.PAUSES", ())
    with pytest.raises(StpdaskError, match="Stale"):
        stpdask.verify(tmp_path / "s")


def test_all_of_a_store_is_on_disk_before_the_manifest_names_it(tmp_path, monkeypatch):
    synced, real = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (synced.append(os.fstat(file).st_ino), real(file)))
    stpdask.decompose(np.eye(8), store := tmp_path / "s", block=2, rank=1)
    commit = len(synced) - 1 - synced[::-1].index((store / "zarr.json").stat().st_ino)
    assert {path.stat().st_ino for path in (store, *store.rglob("*"))} <= set(synced[: commit + 1])
    assert {store.stat().st_ino, tmp_path.stat().st_ino} <= set(synced[commit:])


def test_pieces_are_written_as_they_come(tmp_path):
    def pieces():
        yield bytes(2**20)
        assert [path.stat().st_size for path in tmp_path.iterdir()] == [2**20]
        yield b"end"

    LocalFolder(str(tmp_path)).write("a", pieces())
    assert (tmp_path / "a").stat().st_size == 2**20 + 3
