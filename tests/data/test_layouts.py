"""Tables with axes of numbers, rows of annotation and stray marks. All values are invented."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import nbmf_zoo as nz
from nbmf_zoo.data import read_by_row

pytestmark = pytest.mark.filterwarnings(r"ignore:.*m\.\w+. :UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, name="m.csv", **options):
        (tmp_path / name).write_text(content, "utf-8")
        return nz.read(tmp_path / name, **options)

    return read


AXES = {
    "nearly even": [512.0, 513.0, 515.0, 516.0, 518.0],
    "fine": [640.25, 640.5, 640.75, 641.0],
    "falling": np.linspace(4000, 400, 9),
    "from zero": np.arange(12) / 10,
    "years": np.arange(2001, 2007),
}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e3, 1e6])
@pytest.mark.parametrize("axis", AXES)
def test_an_axis_of_numbers_gives_labels(read, axis, unit):
    labels = list(map(str, AXES[axis]))
    values = np.random.default_rng(0).random((3, len(labels))).round(2) * unit
    table = pd.DataFrame(values, ["p", "q", "r"], labels)
    for text in (table.to_csv(index=False), table.to_csv(index_label="spectrum")):
        X = read(text)
        np.testing.assert_array_equal(X, values)
        assert list(X.columns) == labels
    for text in (table.T.to_csv(index_label="x"), table.T.to_csv(header=False)):
        X = read(text)
        np.testing.assert_array_equal(X, values.T)
        assert list(X.rows) == labels


@pytest.mark.parametrize("name", ["wavelength", "Wavenumber (cm-1)", "m/z", "time_s", "ppm"])
def test_a_named_axis_need_not_be_even(read, tmp_path, name):
    table = pd.DataFrame({name: [1.5, 2.25, 19.0], "a": [3, 1, 2], "b": [0.5, 9, 4]})
    table.to_parquet(path := tmp_path / "m.parquet")
    for X in (read(table.to_csv(index=False)), nz.read(path), nz.stream(path)):
        assert (list(map(float, X.rows)), list(X.columns)) == ([1.5, 2.25, 19.0], ["a", "b"])
    assert nz.stream(path, row_labels=False).shape == (3, 3)


def test_both_axes_may_be_numbers(read):
    X = read(",300.5,301.5,302.5,303.5\n250.5,4,1,9,2\n255.5,3,8,0,7\n")
    assert (X.shape, X.rows[0], X.columns[0]) == ((2, 4), "250.5", "300.5")


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("kind", ["sorted", "mixed units", "curves", "deep first row"])
def test_data_is_not_taken_for_an_axis(read, kind, unit):
    values = np.random.default_rng(1).gamma(2, size=(12, 6)).round(2)
    if kind == "curves":
        values = values.cumsum(axis=0).cumsum(axis=1)
    elif kind == "deep first row":
        values[0] *= 1000
    else:
        values[:, 0] = np.sort(values[:, 0]) + 1e4 * (kind == "mixed units")
    for header in (False, list("abcdef")):
        X = read(pd.DataFrame(values * unit).to_csv(index=False, header=header))
        np.testing.assert_array_equal(X, values * unit)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("margin", ["Total", "Mean", "Share", "N"])
def test_neither_unit_nor_order_changes_a_table(read, margin, unit):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.poisson(3, (9, 30))).add_prefix("w").rename(index="r{}".format)
    data = data.rename(columns={"w3": "all", "w4": "median"}) if margin == "Total" else data
    sums = data.sum(axis=1)
    figures = {"Mean": (sums / 30).round(1), "Share": (sums / sums.sum()).round(3)}
    table = data.assign(**{margin: figures.get(margin, sums)})
    table.loc["Total"] = table.sum()
    table.loc["__no_feature"] = 0
    table *= unit
    table[["lat", "lon"]] = 50 + rng.random((len(table), 2))
    table["plot_id"] = rng.permutation(len(table)) + 1
    for seed in range(6):
        shuffled = table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        found = read(shuffled.to_csv()).to_frame()
        assert found.shape == data.shape
        np.testing.assert_array_equal(found.loc[data.index, data.columns], data * unit)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_unit_makes_no_total_and_no_identifier(read, unit):
    for table in (
        pd.DataFrame({"a": [1, 0, 1, 2], "b": [0, 1, 1, 1], "c": [1, 1, 2, 3]}),
        pd.DataFrame({"a": [3, 1, 7], "b": [2, 9, 4], "mean": [8, 1, 2]}),
        pd.DataFrame({"a": [3, 1, 7], "b": [2, 9, 4], "area index": [2, 1, 5], "site": 0.5}),
        pd.DataFrame({"mass": [9e3, 7e3 + 0.5, 8e3, 2e3, 4e3], "b": [0.2, 0.1, 0.4, 0.1, 0.3]}),
        pd.DataFrame({"a": [3, 1, 7], "index": [0.25, 1.5, 0.75]}),
    ):
        np.testing.assert_array_equal(read((table * unit).to_csv(index=False)), table * unit)


DATA = "x,1.5,0,2\ny,4,3,0\n"


@pytest.mark.parametrize(
    "between",
    [
        "unit,mg,mg,%\n",
        ",(g/l),,\n",
        ",-,-,-\n",
        "dose,5,5,10\ntissue,leaf,root,root\nsex,M,F,F\n",
        "question,How old?,How tall?,How far?\n,,,\ncode,q1,q2,q3\n",
    ],
)
def test_rows_between_the_header_and_the_data_are_set_aside(read, between):
    with pytest.warns(UserWarning, match="rows that annotate the columns"):
        X = read(f"name,a,b,c\n{between}{DATA}")
    assert X.to_frame().to_dict("split") == read(f"name,a,b,c\n{DATA}").to_frame().to_dict("split")


def test_a_row_of_groups_above_the_header_is_set_aside(read):
    assert list(read(f"Who,Soil,,Air\nname,a,b,c\n{DATA}").columns) == ["a", "b", "c"]
    X = read(
        "Who,,What\nsite,ion,level\np,Na,3\np,K,1\n", long=("site", "ion", "level"), absent="zero"
    )
    assert list(X.columns) == ["Na", "K"]


def test_the_labels_may_stand_in_any_column(read):
    X = read("a,kind,name,b\n4,old,p,0\n1,old,q,6\n2,new,r,3\n")
    assert (list(X.rows), list(X.columns)) == (["p", "q", "r"], ["a", "b"])


def test_units_are_set_aside_in_every_kind_of_table(read, tmp_path):
    X = read("site,ion,level\n,,mg/l\np,Na,3\np,K,1\n", long=True, absent="missing")
    assert np.asarray(X).tolist() == [[3, 1]]
    assert list(read(f"name,Day,Day,Night\n,am,pm,\n{DATA}").columns) == [
        "Day am",
        "Day pm",
        "Night",
    ]
    (path := tmp_path / "m.csv").write_text("name,age,town\n,years,\nx,31,Rome\ny,45,Oslo\n")
    assert read_by_row(path, labelled=True)["age"].to_dict() == {"x": 31, "y": 45}


@pytest.mark.parametrize(
    ("rows", "message", "option"),
    [
        ("age,7,9,8\nsex,M,M,F\n", "holds text among rows", {"drop": ["age", "sex"]}),
        ("w,n.d.,n.d.,<0.1\n", "'n.d.' is not a number", {"drop": "w"}),
    ],
)
def test_no_row_that_may_be_data_is_set_aside(read, rows, message, option):
    with pytest.raises(nz.DataError, match=message):
        read(f"name,a,b,c\n{rows}{DATA}")
    assert read(f"name,a,b,c\n{rows}{DATA}", **option).shape == (2, 3)


def test_a_survey_gives_its_answers(read):
    X = read(
        "EndDate,Status,Progress,Duration (in seconds),Finished,ResponseId,Q1,Q2\n"
        "End Date,Response Type,Progress,Duration (in seconds),Finished,Response ID,Rain?,Sun?\n"
        + ",".join(['"{""ImportId"":""x""}"'] * 8)
        + "\n2023-05-02,0,100,64,True,R_1,2,5\n2023-05-03,0,50,310,False,R_2,4,\n"
    )
    assert (list(X.rows), list(X.columns)) == (["R_1", "R_2"], ["Q1", "Q2"])
    np.testing.assert_array_equal(X, [[2, 5], [4, np.nan]])


@pytest.mark.parametrize("start", ["", "#1.2\n3\t2\n"])
@pytest.mark.parametrize(
    "notes", [('"long" form', "x", "y"), ('"open', "x", 'shut"'), ('"open', "x", "y")]
)
def test_a_quotation_mark_between_tabs_is_content(read, start, notes):
    lines = "".join(f'"g{i}"\t{note}\t{i}\t7\n' for i, note in enumerate(notes))
    X = read(f"{start}Name\tDescription\ts\tt\n{lines}", "m.txt")
    assert (list(X.rows), np.asarray(X).tolist()) == (["g0", "g1", "g2"], [[0, 7], [1, 7], [2, 7]])


def test_a_quoted_cell_may_still_hold_a_tab(read):
    assert list(read('id\ta\n"p\tq"\t1\nr\t2\n').rows) == ["p\tq", "r"]


@pytest.mark.parametrize(
    "text",
    [
        "  5.00\t5\t5\tU\t0\tunclassified\n 95.00\t95\t2\tR\t1\troot\n",
        "100.00\t95\t2\t900\t400\tR\t1\troot\n 97.89\t93\t93\t850\t390\tD\t2\t  Bacteria\n",
        "Name\tLength\tEffectiveLength\tTPM\tNumReads\nt1\t900\t750.5\t12.5\t31\n",
        "target_id\tlength\teff_length\test_counts\ttpm\nt1\t900\t750.5\t31\t12.5\n",
        "N_unmapped\t80\t80\t80\nN_noFeature\t9\t40\t41\ng1\t7\t3\t4\n",
    ],
    ids=["kraken", "kraken with minimizers", "salmon", "kallisto", "star"],
)
def test_a_report_on_one_sample_is_no_matrix(read, text):
    with pytest.raises(nz.DataError, match="report on one sample"):
        read(text, "m.txt")
    assert read(text, "m.txt", columns=[2]).shape[1] == 1


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["C>T,TCG", "C>T,GCA"], ["T[C>T]G", "G[C>T]A"]),
        (["TCG,C>T", "GTA,T>A"], ["T[C>T]G", "G[T>A]A"]),
        (["C>T,TxG", "C>T,G_A"], ["T[C>T]G", "G[C>T]A"]),
        (["C>T,ATCGA", "C>T,TGCAA"], ["AT[C>T]GA", "TG[C>T]AA"]),
        (["U,C>T,TCG", "U,C>T,GCA"], ["U:T[C>T]G", "U:G[C>T]A"]),
    ],
)
def test_a_channel_in_several_columns_gets_its_usual_label(read, labels, expected):
    header = ",".join(["strand", "type", "context"][2 - labels[0].count(",") :])
    assert list(read(f"{header},a\n{labels[0]},0.4\n{labels[1]},0.6\n").rows) == expected


def test_the_base_of_feature_numbers_is_not_guessed(read):
    words, lines = ["ash", "elm", "fir"], "1 1:5\n0 2:7\n"
    for start, first in (
        ("# Column indices are zero-based\n", [0, 5, 0]),
        ("# one-based\n", [5, 0, 0]),
    ):
        assert np.asarray(read(start + lines, "m.svm", vocabulary=words))[0].tolist() == first
    assert np.asarray(read(lines + "1 3:1\n", "m.svm", vocabulary=words))[0].tolist() == [5, 0, 0]
    with pytest.raises(nz.DataError, match="from 0 or from 1"):
        read(lines, "m.svm", vocabulary=words)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_text_does_not_change_a_sheets_numbers(tmp_path):
    def values(text, **options):
        rows = [["id", "a", "b"], ["p", 4.375, text], ["q", 0.5, 1e-7]]
        return np.asarray(nz.read(workbook(tmp_path / "m.xlsx", data=rows), **options)).tolist()

    assert (
        values("1,5")
        == values("1.5")
        == values("1,500", decimal=",")
        == [[4.375, 1.5], [0.5, 1e-7]]
    )
    with pytest.raises(nz.DataError, match="'1,500' may have decimals or thousands"):
        values("1,500")


def test_one_stray_comma_does_not_make_thousands(read):
    with pytest.raises(nz.DataError, match=r"'4\.375' may have decimals or thousands"):
        read('id,a,b\np,4.375,"1,5"\nq,2.625,3\n')


def test_sheets_of_mere_text_are_passed_over(tmp_path):
    sheets = {"Read me": [["Version", 2]], "data": [["id", "a"], ["p", 3]], "Credit": [["By us"]]}
    with pytest.warns(UserWarning, match="For 'Read me', 'Credit', pass key="):
        assert np.asarray(nz.read(workbook(tmp_path / "m.xlsx", **sheets))).tolist() == [[3]]


@pytest.mark.parametrize("header", [False, ["user", "item", "rating"]])
def test_a_table_that_is_plainly_long_is_not_read_as_it_lies(read, header):
    ratings = np.random.default_rng(0).integers(1, 6, (8, 9))
    text = pd.DataFrame(ratings).stack().reset_index().to_csv(index=False, header=header)
    with pytest.raises(nz.DataError, match="long=True"):
        read(text)
    np.testing.assert_array_equal(read(text, long=True, absent="zero"), ratings)
    assert read(text, long=False).shape == (72, 3)


def test_the_ids_of_a_long_table_have_one_spelling(read):
    X = read("who,what,cups\nRen\u00e9,tea,1\nRene\u0301,jam,2\n", long=True, absent="zero")
    assert np.asarray(X).tolist() == [[1, 2]]


def test_one_signature_in_two_columns_matches_the_usual_channels(read):
    channels = [(a, f"C>{b}", c) for a in "ACGT" for b in "AGT" for c in "ACGT"]
    X = read("Type,SubType,S\n" + "".join(f"{change},{a}C{c},0.02\n" for a, change, c in channels))
    assert list(X.rows) == ["{}[{}]{}".format(*one) for one in channels]


def test_a_faulty_table_is_not_read_as_documents(read):
    with pytest.raises(nz.DataError, match="'1O' is not a number"):
        read("species a b\nAnemone 3 1\nCampanula 1O 2\nDigitalis 4 7\n", "m.txt")
