import json
import re

import jsonschema
import pytest

from stpdask import InputError
from stpdask.base.files.yaml_files import read_yaml
from stpdask.base.settings import RunSettings, SweepSettings
from stpdask.sweeps import config, grid, inputs
from tests.system import ROOT

TEXT = """\
output: out
inputs:
  - photos/*.tif
  - {path: stack.npy, name: café, axes: ZYX, crop: "0:10,5:"}
grid:
  - {command: decompose, block: [1x1, 4X6], rank: [5, [8, 2, 2]]}
  - command: compress
    inputs: café
    max-error: 1e-3
  - {block: 4x6, rank: 5, solver: auto}
keep_stores: no
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "photos").mkdir()
    for name in ("p10.tif", "p9.tif", "note.txt"):
        (tmp_path / "photos" / name).touch()

    def read(text, *overrides, encoding="utf-8"):
        (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
        return config.load_config(tmp_path / "s.yaml", SweepSettings(set=overrides), RunSettings())

    return read


def test_a_union_of_grids(load, tmp_path):
    loaded = load(TEXT)
    assert [source.name for source in loaded.inputs] == ["p9.tif", "p10.tif", "café"]
    assert loaded.inputs[2].location == str(tmp_path / "stack.npy")
    assert loaded.inputs[2].part.region == ((0, 10), (5, None))
    assert len(loaded.points) == 3 * 4 + 1
    assert [point.describe() for point in loaded.points[-5:]] == [
        "decompose block=1x1 rank=5",
        "decompose block=1x1 rank=8,2,2",
        "decompose block=4x6 rank=5",
        "decompose block=4x6 rank=8,2,2",
        "compress max_error=0.001",
    ]
    assert (loaded.output, loaded.keep_stores) == (tmp_path / "out", False)


def test_ids_stay_the_same_for_ever(load):
    assert load(TEXT).points[0].id == "155c9be9d5d1"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_windows_saves_it(load, encoding, newline):
    assert load(TEXT.replace("\n", newline), encoding=encoding) == load(TEXT)


def test_anchors_and_merges(load):
    loaded = load(
        "inputs: a\ngrid:\n- &base {block: 4, rank: [1, 2]}\n- {<<: *base, block: 8}", "grid.0.rank.0=3"
    )
    assert [(point.settings.block[0], point.settings.rank) for point in loaded.points] == [
        (4, 3),
        (4, 2),
        (8, 1),
        (8, 2),
    ]


def test_overrides(load):
    loaded = load(TEXT, "grid.1.max_error=[0.1, 1e-2]", "repeats=3", "inputs.0=photos/p9.tif", "memory=2GB")
    assert [point.settings.max_error for point in loaded.points[-2:]] == [0.1, 0.01]
    assert (loaded.repeats, len(loaded.inputs), loaded.running.memory) == (3, 2, 2 * 10**9)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("repeat=3", "repeat=3.?: unknown key 'repeat'; did you mean 'repeats'"),
        ("grid.7.rank=1", "'grid' is a list of 3"),
        ("grid.0.rank=x", "grid.0.rank=x.?: rank"),
        ("repeats", "expected KEY=VALUE"),
    ],
)
def test_bad_overrides(load, override, words):
    with pytest.raises(InputError, match=words):
        load(TEXT, override)


BOMB = "a: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"k{n}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)
MANY = str(list(range(1, 1000)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace("max-error", "max-eror"), "line 9: unknown key 'max-eror'; did you mean 'max_error'"),
        (TEXT.replace("axes", "axis"), "line 4: unknown key 'axis'; did you mean 'axes'"),
        (TEXT.replace("axes: ZYX", "shape: 4x5"), "line 4: shape and dtype describe a raw"),
        (TEXT + "output: other", "line 12: duplicate key 'output', first given on line 1"),
        (TEXT + "keep-stores: yes", "line 12: duplicate key"),
        (TEXT.replace("4X6", "4by6"), "line 6: block: 4by6: expected rows x columns"),
        (TEXT.replace("max-error: 1e-3", "rank: 3"), "line 9: compress has no 'rank'"),
        (TEXT.replace(", rank: 5,", ","), "line 10: give exactly one of rank, max_error and max_cr"),
        (
            TEXT.replace("inputs: café", "inputs: cafe"),
            "line 8: no input is named 'cafe'; did you mean 'café'",
        ),
        (TEXT.replace("1e-3", ""), "line 9: 'max_error' has no value"),
        (TEXT.replace("[1x1, 4X6]", "[]"), "line 6: 'block' is an empty list"),
        (TEXT.replace("    inputs", "\tinputs"), "line 8: not valid YAML.*indent with spaces"),
        (TEXT + "metrics: [psnr, sim]", "line 12: unknown metric 'sim'"),
        (TEXT + "---\nrepeats: 2", "second document"),
        ("inputs: !!python/object/apply:os.getcwd []", "line 1: tags such as"),
        ("inputs: &a [*a]", "names no earlier anchor"),
        (BOMB, "limit of 200,000 values"),
        ("[" * 50, "limit of 20 levels"),
        ("[" * 100_000, "nest"),
        ("#" * 1_000_001, "limit of 1,000,000 bytes"),
        (
            f"inputs: a\ngrid: {{block: {MANY}, rank: {MANY}, seed: {MANY}}}",
            "997,002,999 runs, past the limit",
        ),
        (TEXT.replace("solver: auto", "with: {a: 1}"), "line 10: 'with' holds the keywords of a 'method'"),
        (TEXT.replace("solver: auto", "method: m.py:f"), "line 10: a method has no 'block'"),
        (TEXT.replace("solver: auto", "label: [a, b]"), "line 10: 'label' must be one text"),
        (TEXT.replace("axes: ZYX", "data_range: -1"), "line 4: data_range"),
        (TEXT + "figures: some", "line 12: 'figures' must be one of"),
        (TEXT + "scratch: $NO_SUCH_NAME/x", "line 12: .*variable NO_SUCH_NAME is not set"),
        (TEXT + "scratch: ${HOME:-x}", "line 12: .*variable HOME:-x is not set"),
        ("", "must be a mapping"),
        ("inputs: a", "'grid' is missing"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_file_and_the_line(load, text, words):
    with pytest.raises(InputError, match=f"s.yaml.*{words}"):
        load(text)


def test_variables_in_paths_are_expanded_unless_the_name_exists(load, tmp_path, monkeypatch):
    monkeypatch.setenv("PLACE", "/data/me")
    monkeypatch.setenv("EMPTY", "")
    (tmp_path / "$PLACE.npy").touch()
    (tmp_path / "cost$usd").mkdir()
    paths = ["${PLACE}/a.npy", "$PLACE.npy", "cost$usd/b.npy", "https://host/$PLACE/c.npy", "5$.npy"]
    loaded = load(f"inputs: {paths}\ngrid: {{rank: 1}}\noutput: ${{PLACE}}/out\nscratch: $PLACE")
    here = [str(tmp_path / name) for name in paths]
    assert [one.location for one in loaded.inputs] == ["/data/me/a.npy", *here[1:3], paths[3], here[4]]
    assert (str(loaded.output), loaded.running.scratch) == ("/data/me/out", "/data/me")
    with pytest.raises(InputError, match="EMPTY is not set, or is empty"):
        load(TEXT, "output=$EMPTY/out")


def test_names_that_look_like_numbers_stay_as_typed(load, tmp_path):
    text = """
    output: 2024.10
    inputs: [{name: 1.10, path: a}, {name: 1.1, path: b}, {name: 1e3, path: c}, {name: x, path: d}]
    grid: {rank: 1, label: 0.50, inputs: [1.10, 1e3, true]}
    """
    loaded = load(text, "inputs.3.name=true")
    assert [point.input.name for point in loaded.points] == ["1.10", "1e3", "true"]
    assert (loaded.points[0].label, loaded.output) == ("0.50", tmp_path / "2024.10")


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("grid.0.block=4,8", r"one block, 4x8; for 2 runs write 'grid.0.block=\[4,8\]'"),
        ("grid.0.rank=9, 4, 4", r"a rank for each slice; for 3 runs write 'grid.0.rank=\[9,4,4\]'"),
    ],
)
def test_a_comma_that_may_mean_a_list_is_explained(load, override, words):
    (warning,) = load(TEXT, override).warnings
    assert re.search(words, warning)
    assert not load(TEXT, "grid.0.block=[4,8]", "grid.2.block=4x8", "grid.0.rank=[[9,4,4]]").warnings


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match="line 4: not UTF-8"):
        load(TEXT, encoding="cp1252")


def test_the_schema_knows_every_key_and_every_shipped_sweep():
    schema = json.loads((ROOT / "configs" / "sweep.schema.json").read_text())
    assert set(schema["properties"]) == set(config.KEYS)
    assert set(schema["$defs"]["entry"]["properties"]) == set(grid.KEYS)
    assert set(schema["$defs"]["input"]["anyOf"][1]["properties"]) == set(inputs.KEYS)
    shipped = list((ROOT / "configs").glob("*.yaml")) + list((ROOT / "configs" / "methods").glob("*.yaml"))
    assert len(shipped) >= 6
    for path in shipped:
        jsonschema.validate(read_yaml(path).data, schema)
        jsonschema.validate(
            config.load_config(path, SweepSettings(allow_code=True), RunSettings()).resolved(), schema
        )
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"inputs": "a", "grid": [{"rnak": 1}]}, schema)
