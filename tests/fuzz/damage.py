"""Seeded damage to the headers of the files in a folder."""

import json
import re

from stpdask.store.manifest import _digest, group_json
from stpdask.store.workspace import checksum
from tests.store.test_malformed import ODD, changed, places

HEAD_BYTES, TAIL_BYTES = 8192, 1024
NUMBERS = [0, 1, 2, 255, 30_000, 2**16 - 1, 2**24, 10**9, 2**31 - 1, -1, -30]
JSON_FILES = ("zarr.json", ".zarray", ".zattrs")


def damage(folder, chance):
    """Change one file, and return words for how."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    if documents := [path for path in files if path.name in JSON_FILES]:
        return _change_field(documents, chance)
    path = chance.choice(files)
    data = bytearray(path.read_bytes())
    how = [
        chance.choice([_flip, _write_number, _write_number, _spell_number])(data, chance) for _ in range(2)
    ]
    if chance.random() < 0.05:
        del data[chance.randrange(len(data)) :]
        how.append(f"cut to {len(data)}")
    path.write_bytes(data)
    return f"{path.name}: {', '.join(how)}"


def _place(data, chance):
    """Mostly near the start. Some formats keep their directory at the end."""
    if chance.random() < 0.2:
        return len(data) - 1 - chance.randrange(min(len(data), TAIL_BYTES))
    return chance.randrange(min(len(data), chance.choice([256, 1024, HEAD_BYTES])))


def _flip(data, chance):
    data[place := _place(data, chance)] = chance.randrange(256)
    return f"byte {place}"


def _write_number(data, chance):
    width, number = chance.choice([2, 4, 4, 8]), chance.choice(NUMBERS)
    place = _place(data, chance) // 2 * 2
    data[place : place + width] = (number % 256**width).to_bytes(width, chance.choice(["little", "big"]))
    return f"{number} at {place}"


def _spell_number(data, chance):
    """Write over a number in a header of text, in the blanks before it if there are any."""
    if not (found := list(re.finditer(rb" *\d+", bytes(data[:HEAD_BYTES])))):
        return _flip(data, chance)
    start, stop = chance.choice(found).span()
    data[start:stop] = (text := str(chance.choice(NUMBERS))).rjust(stop - start).encode()
    return f"'{text}' at {start}"


def _change_field(documents, chance):
    """In a store of ours, the checksums are then made right again."""
    manifest = next((path for path in documents if path.parent.name.endswith(".stp.zarr")), None)
    path = manifest if manifest and chance.random() < 0.6 else chance.choice(documents)
    document = json.loads(path.read_text())
    body = document["attributes"]["stpdask"] if path == manifest else document
    if not (fields := list(places(body))):
        return "nothing"
    place, value = chance.choice(fields), chance.choice([*ODD, *NUMBERS, 10**10, 10**5])
    body = changed(body, place, value)
    if path != manifest:
        path.write_text(json.dumps(body))
    if manifest:
        _seal(manifest, body if path == manifest else None, path)
    return f"{path.parent.name}/{path.name}: {place} = {value!r}"


def _seal(manifest, body, path):
    if body is None:
        body = json.loads(manifest.read_text())["attributes"]["stpdask"]
        if seals := body["arrays"].get(path.parent.name):
            seals["metadata"] = f"{checksum(path.read_bytes()):08x}"
    body.pop("checksum", None)
    manifest.write_bytes(group_json({**body, "checksum": _digest(body)}))
