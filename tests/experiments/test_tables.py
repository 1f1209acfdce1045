import re

import pytest
import torch

from experiments.common.errors import InputError
from experiments.common.formats import table
from experiments.common.formats.reading import Reading
from experiments.common.histograms import load_histograms
from experiments.unmix.data import Mixtures

HEADER = "label,p0,p1,p2,p3\n"
ROWS = "thé,0.5,1200,3.25,0\ntea,1,2,3,4\n" * 4
CLEAN = HEADER + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
WEIGHTS = torch.tensor([[0.5, 1200, 3.25, 0], [1, 2, 3, 4]] * 4)


def load(tmp_path, text, encoding="utf-8", name="mine.csv", **options):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return load_histograms(str(tmp_path / name), Reading(**options))


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    "clean": (CLEAN, {}),
    "tabs": (CLEAN.replace(",", "\t"), {"name": "MINE.TSV"}),
    "spaces": ("# " + CLEAN.replace(",", " "), {"name": "mine.txt"}),
    "decimal commas": (EUROPEAN, {}),
    "quoted decimal commas": (CLEAN.replace("0.5", '"0,5"').replace("3.25", '"3,25"'), {}),
    "thousands by points": (EUROPEAN.replace("1200", "1.200"), {}),
    "thousands by commas": (CLEAN.replace("1200", '"1,200.00"'), {}),
    "byte-order mark": (CLEAN.replace("\n", "\r\n"), {"encoding": "utf-8-sig"}),
    "utf-16": (CLEAN, {"encoding": "utf-16"}),
    "code page": (CLEAN.replace("\n", "\r"), {"encoding": "cp1252"}),
    "title": ("Counts by label,,,,\nlabel,tea or thé\n\n" + CLEAN, {}),
    "blank rows": (CLEAN.replace("\n", "\n\n,,,,\n"), {}),
    "capitals and padding": (" LABEL , P0, P1, P2, P3\n" + ROWS.replace(",", " , "), {}),
    "repeated header": (CLEAN.replace("4\n", "4\n" + HEADER), {}),
    "index of pandas": (each_line(lambda line: ("," if "label" in line else "7,") + line + ","), {}),
    "id": (each_line(lambda line: line + (",ID" if "label" in line else ",7")), {}),
    "columns out of order": (each_line(lambda line: ",".join(line.split(",")[::-1])), {}),
    "own names": (
        each_line(lambda line: line + ",note").replace("label", "drink"),
        {"label_column": "Drink", "ignore_columns": ("note",)},
    ),
}


@pytest.mark.parametrize(("text", "options"), SAME.values(), ids=SAME)
def test_usual_ways_to_save_give_the_same_histograms(tmp_path, text, options):
    data = load(tmp_path, text, **options)
    torch.testing.assert_close(data.weights, WEIGHTS / WEIGHTS.sum(dim=1, keepdim=True))
    assert [data.classes[label] for label in data.labels] == ["thé", "tea"] * 4
    assert data.shape == (4,)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("\n", {}, "the table is empty"),
        (ROWS, {}, "no header has a column 'label' beside the bins; the file starts with 'thé,0.5"),
        (HEADER, {}, "no rows below the header in line 1"),
        ("Title\n\n" + CLEAN.replace("3.25", "-3"), {}, "line 4, column 'p2' is -3.0"),
        (CLEAN.replace("3.25", "NaN"), {}, "line 2, column 'p2' is nan"),
        (CLEAN.replace("3.25", ""), {}, "line 2, column 'p2' is empty"),
        (CLEAN.replace("3.25", "n/a"), {}, "line 2, column 'p2' has 'n/a', which is not a number"),
        (each_line(lambda line: line + ",note"), {}, "line 2, column 'note' has 'note', which is not a number"),
        (CLEAN.replace("1,2,3,4", "0,0,0,0"), {}, "line 3 is all zeros"),
        (CLEAN.replace(".", ","), {}, "line 2 has 7 cells, but the header in line 1 has 5"),
        (CLEAN + "tea,1,2", {}, "line 10 has 3 cells"),
        (CLEAN + ",1,2,3,4", {}, "line 10 has no label"),
        (CLEAN + "Tea,1,2,3,4", {}, "'tea' (line 3) and 'Tea' (line 10) differ only in letter case"),
        (CLEAN + "Total,6,4808,25,16", {}, "the label 'Total' is on only 1"),
        (CLEAN.replace("p1", ""), {}, "line 2 has '1200' in column 3, which has no name"),
        (EUROPEAN.replace("3,25", "3.25"), {}, "has '3.25', but this table's decimal mark is ','"),
        (CLEAN, {"shape": [3, 2]}, "data.shape is [3, 2], but each histogram has 4 bins"),
        (CLEAN, {"ignore_columns": ("age",)}, "data.ignore_columns has 'age'"),
        (CLEAN, {"invert": True}, "data.invert applies only when data.path is a folder"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, options, message):
    with pytest.raises(InputError, match=r"mine\.csv: .*" + re.escape(message)):
        load(tmp_path, text, **options)


def with_columns(names):
    return f"label,{','.join(names)}\n" + "".join(f"{label}{',1' * len(names)}\n" for label in "ab" * 4)


SERIES = {
    "numbered": [f"p{bin}" for bin in range(60)],
    "numbers": ["-1.5", "-1", "0", "1e1"],
    "pixels": ["r0c0", "r0c1", "r1c0", "r1c1"],
    "channels": [f"{colour}{bin}" for colour in "rgb" for bin in range(4)],
    "bands": ["<10", "10-19", "20-29", "30-39", "40+"],
}


@pytest.mark.parametrize("bins", [*SERIES.values(), ["red", "green", "blue"]], ids=[*SERIES, "words"])
@pytest.mark.parametrize("name", ["sample_id", "Patient ID", "fold"])
def test_an_identifier_or_a_fold_is_left_out(tmp_path, name, bins):
    data = load(tmp_path, with_columns([name, *bins]))
    assert (data.shape, data.left_out) == ((len(bins),), f"the column '{name}'")


@pytest.mark.parametrize("bins", SERIES.values(), ids=SERIES)
@pytest.mark.parametrize("name", ["year", "batch2"])
def test_a_column_beside_a_series_of_bins_is_named_and_both_remedies_work(tmp_path, name, bins):
    text, count = with_columns([*bins, name]), len(bins)
    remedies = [f"--data.ignore_columns+='{name}'", f"--data.shape='[{count + 1}]'"]
    with pytest.raises(InputError, match=".*".join(map(re.escape, remedies))):
        load(tmp_path, text)
    assert load(tmp_path, text, ignore_columns=(name,)).shape == (count,)
    assert load(tmp_path, text, shape=[count + 1]).shape == (count + 1,)


def test_a_mark_that_could_group_thousands_is_not_guessed(tmp_path):
    text = "label;a;b\n" + "10;1,500;1\n9.0;1;1\n10;1;1\n9;1;1\n" * 2
    with pytest.raises(InputError, match=r"line 2 has 1,500.*--data\.decimal"):
        load(tmp_path, text)
    assert load(tmp_path, text, decimal="comma").weights[0, 1] == pytest.approx(1 / 2.5)
    assert load(tmp_path, text, decimal="point").weights[0, 1] == pytest.approx(1 / 1501)
    assert load(tmp_path, text, decimal="point").classes == ("9", "10")


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "mine.csv").open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(InputError, match="past the limit of 134,217,728"):
        load_histograms(str(tmp_path / "mine.csv"))


def test_a_run_says_how_it_read_the_table(tmp_path):
    (tmp_path / "mine.csv").write_text(SAME["id"][0], encoding="utf-8")
    described = Mixtures(path=str(tmp_path / "mine.csv"), shape=[2, 2]).describe()
    assert described.endswith("in 2 classes, on a grid of 2x2. Left out: the column 'ID'")
