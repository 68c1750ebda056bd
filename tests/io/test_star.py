import gzip
import tracemalloc

import emtable
import numpy as np
import pytest

from polargmm_scipion.io import read_star, star, write_star
from polargmm_scipion.io.columns import as_bytes

from .files import assert_refused

PLAIN = "data_p\nloop_\n_rlnImageName #1\n_rlnDefocusU #2\n1@é.mrcs 1.5\n2@b#c.mrcs -2e4\n"
EXPECTED = {"p": {"rlnImageName": ["1@é.mrcs", "2@b#c.mrcs"], "rlnDefocusU": ["1.5", "-2e4"]}}


def parse(tmp_path, content):
    path = tmp_path / "x.star"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return listed(read_star(path))


def listed(blocks):
    return {name: {k: list(v) for k, v in table.items()} for name, table in blocks.items()}


VARIANTS = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(" ", "\t \t"),
    "indented": PLAIN.replace("\n", "  \n \n  "),
    "no last newline": PLAIN.rstrip(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "comments": "# it's data_q\n" + PLAIN.replace("\n", " # a 'remark\n# loop_ _x\n"),
    "unnumbered labels": PLAIN.replace(" #1", "").replace(" #2", ""),
    "described labels": PLAIN.replace("#2", "#2 [in Å]"),
    "attached numbers": PLAIN.replace(" #", "#"),
    "other letter case": PLAIN.replace("rlnImageName", "RLNIMAGENAME").replace("sU", "su"),
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip of utf-16": gzip.compress(PLAIN.encode("utf-16")),
    "capitals": PLAIN.replace("data_", "DATA_").replace("loop_", "LOOP_"),
    "quotes": PLAIN.replace("1@é.mrcs", '"1@é.mrcs"').replace("1.5", "'1.5'"),
    "quoted path only": PLAIN.replace("é.mrcs", '"é.mrcs"'),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_spellings_of_one_table_read_alike(tmp_path, variant):
    assert parse(tmp_path, VARIANTS[variant]) == EXPECTED


def test_pairs_are_one_row_and_a_loop_may_be_empty(tmp_path):
    text = 'data_general\n_rlnPixelSize 1.5\n_rlnName "a b"\n\ndata_\nloop_\n_rlnX\n'
    assert parse(tmp_path, text) == {
        "general": {"rlnPixelSize": ["1.5"], "rlnName": ["a b"]},
        "": {"rlnX": []},
    }


def test_values_may_look_like_keywords(tmp_path):
    text = "data_\nloop_\n_a\n_b\ndata_2019/m.mrc it's\n_m.mrc loop_\n"
    assert parse(tmp_path, text) == {
        "": {"a": ["data_2019/m.mrc", "_m.mrc"], "b": ["it's", "loop_"]}
    }


@pytest.mark.parametrize(
    "content, phrase",
    [
        (PLAIN + "3@a.mrcs\n", "line 7: 1 values stand under 2 labels"),
        (PLAIN + "3@a b.mrcs 1\n4@a.mrcs\n", "line 7: 3 values"),
        (PLAIN.replace("rlnDefocusU", "rlnImageName"), "_rlnImageName is there twice"),
        (PLAIN + PLAIN, "data_p is there twice"),
        (PLAIN.replace("loop_\n", ""), "loop_"),
        ("name,defocus\n1@a.mrcs,1\n", "line 1"),
        (b"\x01\x00\x00\x00", "not text"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "truncated or damaged gzip"),
    ],
)
def test_a_broken_file_is_refused_with_its_line(tmp_path, content, phrase):
    assert_refused(lambda: parse(tmp_path, content), "x.star", phrase)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "value, phrase",
    [("x" * 5000, "value is longer than 4,096"), ("1 " * 10**7, "than 65,536")],
    ids=["value", "line"],
)
def test_what_is_too_long_is_refused_in_little_memory(
    tmp_path, monkeypatch, encoding, value, phrase
):
    monkeypatch.setattr("polargmm_scipion.io.text._READ_BYTES", 10_000)
    path = tmp_path / "x.star"
    path.write_text(PLAIN + "3@a 1\n" * 5000 + f"4@a {value}\n", encoding)
    tracemalloc.start()
    assert_refused(lambda: read_star(path), "line 5007", phrase)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_label_in_its_usual_spelling_wins_over_another(tmp_path):
    columns = parse(tmp_path, "data_\nloop_\n_rlnAnglepsi\n_rlnAnglePsi\n1 2\n")[""]
    assert columns == {"rlnAnglepsi": ["1"], "rlnAnglePsi": ["2"]}


@pytest.mark.parametrize("seed", range(25))
def test_any_text_survives_a_round_trip(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(star, "_CHUNK", 7)
    rng = np.random.default_rng(seed)
    pieces = [*"ab1@/._-#'\"$;\\ \t", "é", "日本", "data_", "loop_", "\udce9"]

    def table():
        rows = rng.integers(30)
        return {
            f"rlnLabel{i}": ["".join(rng.choice(pieces, rng.integers(6))) for _ in range(rows)]
            for i in range(rng.integers(1, 5))
        }

    blocks = {name: table() for name in ("optics", "", "particles")}
    write_star(tmp_path / "x.star", blocks)
    assert listed(read_star(tmp_path / "x.star")) == blocks


@pytest.mark.parametrize("seed", range(5))
def test_numbers_reach_another_reader(tmp_path, seed):
    rng = np.random.default_rng(seed)
    floats = rng.normal(size=50) * 10.0 ** rng.integers(-12, 7, 50)
    table = {"rlnAnglePsi": floats, "rlnClassNumber": rng.integers(-(2**40), 2**40, 50)}
    write_star(tmp_path / "x.star", {"optics": {"rlnOpticsGroup": [1]}, "particles": table})
    theirs = emtable.Table(fileName=str(tmp_path / "x.star"), tableName="particles")
    np.testing.assert_allclose(theirs.getColumnValues("rlnAnglePsi"), floats, rtol=5e-4)
    assert theirs.getColumnValues("rlnClassNumber") == list(table["rlnClassNumber"])


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "x.star"
    path.write_text("earlier")
    assert_refused(lambda: write_star(path, {"p": {"a": ["x", "y\nz"]}}), "line break")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("seed", range(10))
def test_rows_read_in_bulk_are_those_read_one_by_one(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    words = ["1", "-2.50", "é@x", "data_", "_a", "x" * 40, '"b c"']
    rows = rng.choice(words, (200, 3), p=[0.3, 0.3, 0.1, 0.09, 0.1, 0.1, 0.01])
    rows[0] = "1"
    ends, gaps = rng.choice(["\n", "\r\n", " \n\n"], 200), rng.choice([" ", "\t", "   "], 200)
    lines = [gap.join(row) + end for gap, row, end in zip(gaps, rows, ends)]
    head, path = "data_a\nloop_\n_x\n_y\n_z\n", tmp_path / "a.star"
    path.write_bytes((head + "".join(lines) + "data_b\n_w 5").encode())
    monkeypatch.setattr("polargmm_scipion.io.text._READ_BYTES", int(rng.integers(1, 600)))
    blocks = read_star(path)
    assert np.array_equal(np.array(list(blocks["a"].values())).T, np.char.strip(rows, '"'))
    assert blocks["b"]["w"] == ["5"]

    before = head + "".join(lines[:150])
    path.write_bytes((before + "1 2\n3 4 5 6\n" + "".join(lines[150:])).encode())
    number = before.count("\n") + 1
    assert_refused(lambda: read_star(path), f"line {number}: 2 values")


def test_numbers_are_spelt_as_printf_does():
    rng = np.random.default_rng(0)
    values = rng.normal(size=20_000) * 10.0 ** rng.integers(-6, 7, 20_000)
    edges = [0, -0.0, 1e-3, 9.9999996, -99.9999995, 999.9999996, 0.0078125, 1e300, np.nan, -np.inf]
    for column in (values, values.astype("f4"), values.round(7), np.array(edges), np.array([1e-9])):
        formats = (b"%.6e" if 0 < abs(v) < 1e-3 else b"%.6f" for v in column.tolist())
        assert as_bytes(column).tolist() == [f % v for f, v in zip(formats, column.tolist())]
