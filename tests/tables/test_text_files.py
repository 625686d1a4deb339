import csv
import gzip
import io
import random
import unicodedata

import numpy as np
import pytest

from cvc_torch.tables import Limits, TableError, read_table

CLEAN = "id,town,age,dose,ill\n007,Köln,31,1.5,yes\n7,Genève,45,-2.25,no\nNA,Köln,28,,yes\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "all at once": gzip.compress(f"Trial 4, 2024;;;;\n;;;;\n{EUROPEAN};;;;\n".encode("cp1252")),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Doses by town\n\n" + CLEAN,
    "export details": "Exported,2024-01-05\nRows,3\n" + CLEAN,
    "group names above": "who,,,result,\n" + CLEAN,
    "units": f"{HEADER}\n,,years,mg,\n{BODY}",
    "dashes": f"{HEADER}\n-,,-,-,\n{BODY}",
    "total and footnote": CLEAN + "Total,,104,-0.75,\n\nSource: the clinic\n",
    "header repeated": CLEAN.replace("\nNA", f"\n{HEADER}\nNA"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n"),
    "spaces around quotes": CLEAN.replace(",Köln,", ', "Köln" ,'),
    "capitals": HEADER.upper() + "\n" + BODY.replace("yes", "YES").replace("no", "No"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the data": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "protected zeros": CLEAN.replace("007", '="007"'),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_like_the_clean_file(read, form):
    table = read(SAVED_AS[form])
    assert [name.lower() for name in table.columns] == HEADER.split(",")
    assert table.ids("id").tolist() == ["007", "7", "NA"]
    assert table.ids("town").tolist() == ["Köln", "Genève", "Köln"]
    np.testing.assert_array_equal(table.numbers("dose"), [1.5, -2.25, np.nan])
    assert table.labels("ill").tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "Took line 3 as the header"),
        ("units", "Skipped line 2 ('years')"),
        ("total and footnote", "Skipped line 5 ('Total')"),
        ("header repeated", "Skipped line 4"),
        ("cp1252", "cp1252; if 'Köln'"),
    ],
)
def test_what_is_skipped_or_inferred_is_noted(read, form, note):
    assert note in " ".join(read(SAVED_AS[form]).notes)
    assert read(CLEAN).notes == []


@pytest.mark.parametrize("seed", range(30))
def test_what_the_csv_module_writes_comes_back(read, seed):
    rng = random.Random(seed)
    words = ["a,b", "c;d", 'say "hi"', "two\nlines", "x|y", "t\tu", "é", "plain", ""]
    rows = [
        [f"{rng.randrange(99):03}", rng.choice(words), repr(rng.gauss(0, 1e3)), rng.choice(words)]
        for _ in range(rng.randint(1, 12))
    ]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting).writerows(
        [list("abcd"), *rows]
    )
    table = read(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert [list(row) for row in zip(*map(table.text, "abcd"), strict=True)] == rows


TOWNS = {
    "cp1250": "Łódź Gdańsk Wrocław Białystok Poznań Częstochowa Toruń Rzeszów Elbląg Płock",
    "cp1251": "Москва Новосибирск Екатеринбург Казань Челябинск Самара Ростов Воронеж Пермь Тверь",
    "cp1252": "Zürich Besançon Málaga Århus Göteborg Gießen Coruña Évora Tromsø Nîmes",
    "cp1253": "Αθήνα Θεσσαλονίκη Πάτρα Ηράκλειο Λάρισα Βόλος Ιωάννινα Χανιά Καλαμάτα Ρόδος",
    "gbk": "北京市 上海市 广州市 深圳市 天津市 重庆市 成都市 南京市 武汉市 西安市",
    "cp932": "東京都 さいたま市 大阪府 つくば市 横浜市 いわき市 名古屋市 ひたちなか市 札幌市",
    "cp949": "서울특별시 부산광역시 인천광역시 대구광역시 대전광역시 광주 수원시 울산 고양시",
}


@pytest.mark.parametrize("encoding", TOWNS)
def test_a_code_page_is_read_rightly_or_asked_for(read, encoding):
    towns = TOWNS[encoding].split()
    data = ("town,x\n" + "".join(f"{town},1\n" for town in towns)).encode(encoding)
    assert list(read(data, encoding=encoding).text("town")) == towns
    try:
        assert list(read(data).text("town")) == towns
    except TableError as error:
        assert not encoding.startswith("cp125")
        assert "--encoding" in str(error)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("country,2019,2020\nFR,1.5,2\nDE,3,4\n", ("country", "2019", "2020")),
        (",x,y\n0,1.5,2\n1,3,4\n", ("column 1", "x", "y")),
        ("a,,c\n1,2,3\n4,5,6\n", ("a", "column 2", "c")),
        ("Survey\nname,town\nAnn,Rome\nBo,Oslo\n", ("name", "town")),
        ("Mass, kg;Height, m\n70,5;1,8\n60,5;1,6\n", ("Mass, kg", "Height, m")),
        ("Exported by,Ann\n\nx,y\n1,2\n3,4\n", ("x", "y")),
    ],
)
def test_the_header_is_found(read, content, columns):
    table = read(content)
    assert (table.columns, len(table)) == (columns, 2)


def test_rows_that_only_resemble_totals_or_units_stay(read):
    assert len(read("brand,x\nTotal,1\nShell,2\nTotal,3\n")) == 3
    assert len(read("brand,fuel,x\nShell,gas,2\nTotal,oil,3\n")) == 2
    assert len(read("g,x,y\na,NA,NA\nb,1,2\nc,3,4\n")) == 3


LATER = "Ward 1,no,43.2,0\nWard 2,yes,50.7,3+\nWard 2,no,39.8,1\nWard 3,no,66.8,2\n"


@pytest.mark.parametrize("header", ["ward,ill,age,children", "ward,ill,2019,2020", "w,i,a,c\n"])
@pytest.mark.parametrize(
    "first",
    [
        "Ward 1,yes,,3+",
        "Ward 9,maybe,,many",
        "Annex,yes,unknown,many",
        "Annex,,,many",
        ",,<18,",
        "Ward 1,,,",
    ],
)
def test_a_first_row_with_gaps_or_words_is_data(read, header, first):
    table = read(f"{header}\n{first}\n{LATER}")
    assert ",".join(table.columns) == header.strip()
    assert ",".join(table.text(name)[0] for name in table.columns) == first
    assert table.notes == []


@pytest.mark.parametrize(
    "units", [",,years,", "name,yes/no,years,count", "text,,(years),", "-,,-,"]
)
def test_units_are_still_skipped(read, units):
    table = read(f"ward,ill,age,children\n{units}\n{LATER}")
    assert len(table) == 4 and "units" in table.notes[0]


def test_gaps_drop_neither_the_last_row_nor_the_first_without_a_header(read):
    assert len(read(f"ward,ill,age,children\n{LATER}Ward 3,,,\nSource: the clinic\n")) == 5
    assert len(read(f"Wards,,,\nWard 1,yes,,\n{LATER}", names=list("abcd"))) == 5


@pytest.mark.parametrize(
    "data",
    [
        "Sortie à 9h\r\n\r\nward;x\r\nA;1,5\r\nB;2\r\n".encode("cp1252"),
        "ward,x\nA,1.5\nB,2\n© 2024\n".encode("cp1252"),
        "病房\nward,x\nA,1.5\nB,2\n".encode("gbk"),
        "ward,x,à\nà 1,1.5,40 ¥ à 9\nà 2,2,\n".encode("cp1252"),
        "Sortie à 9h\n".encode("cp1252") + "ward,x\nKöln,1.5\nGenève,2\n".encode(),
    ],
    ids=["title", "footnote", "two bytes", "names", "title of a UTF-8 file"],
)
def test_a_code_page_that_changes_no_value_is_not_asked_for(read, data):
    table = read(data)
    assert table.numbers("x").tolist() == [1.5, 2] and len(set(table.ids("ward"))) == 2
    assert "Line " in table.notes[0] and "not UTF-8" in table.notes[0]


def test_a_code_page_that_could_change_a_value_is_asked_for(read):
    table = read("x,price,state\n1,¥40,à 1\n2,¥50,à 2\n".encode("cp1252"))
    assert table.numbers("x").tolist() == [1, 2]
    for convert, name in [(table.numbers, "price"), (table.kind, "price"), (table.text, "state")]:
        with pytest.raises(TableError, match=f"'{name}', line 2: .*--encoding"):
            convert(name)
    with pytest.raises(TableError, match=r"line 2 .*--encoding"):
        read(b"a|b\n1 \x83|2\n3|4\n")
    with pytest.raises(TableError, match="line 1 is not UTF-8 though"):
        read("à,x\n".encode("cp1252") + "Köln,1.5\nGenève,2\n".encode())


def test_options_override_detection(read):
    assert read("a,b\nc,d\n1,2\n", header_line=2).columns == ("c", "d")
    assert read("a b\n1  2\n", delimiter="space").numbers("b").tolist() == [2]
    assert read("2\n1 -1\n3  4\n", delimiter=" ", names=["a", "b"]).numbers("b").tolist() == [-1, 4]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "it is empty"),
        ("a,b\n", {}, "no data rows"),
        ("a b\n1 2\n", {}, "only the column 'a b'"),
        ("1.5,2\n3,4\n5,6\n", {}, "line 1 holds numbers"),
        ("a,a\n1,2\n", {}, "2 columns are named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3 has 3 cells"),
        ("a,b\n1,2\n3,4,\n6,7\n", {}, "line 3 has 3 cells"),
        ("id,dose\n1,2,5\n2,3,5\n", {}, "line 2 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", {}, "line 4 has 2 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "line 3 has a stray or unclosed quote"),
        (CLEAN.encode() + b"8,G\xe4vle,1,1,no\n", {}, "line 5 is not UTF-8 though"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2 is not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "--encoding must name"),
        (CLEAN, {"delimiter": "::"}, "--delimiter must be"),
        (CLEAN, {"decimal": ";"}, "--decimal must be"),
        (CLEAN, {"header_line": 9}, "--header-line must be"),
        (CLEAN, {"sheet": "1"}, "not an xlsx workbook"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        (bytes(range(256)), {}, "not a CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "old .xls"),
        ("<!DOCTYPE html><p>Sign in, please", {}, "HTML"),
        (CLEAN, {"limits": Limits(rows=2)}, "limit of 2 rows"),
        ('a,b\n"1",2\n3,4\n', {"limits": Limits(cells=5)}, "limit of 5 cells"),
        (CLEAN * 20, {"limits": Limits(megabytes=0.001)}, "limit of 0.001 MB"),
        (gzip.compress(CLEAN.encode() * 20), {"limits": Limits(megabytes=0.001)}, "0.001 MB"),
    ],
)
def test_a_refusal_is_one_line_with_the_cause(read, content, options, message):
    with pytest.raises(TableError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_a_table_at_the_limit_is_read(read):
    assert len(read(CLEAN, limits=Limits(rows=3, cells=20))) == 3


def test_a_path_that_is_no_file_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(TableError, match=path.name):
            read_table(path)


def test_a_damaged_file_raises_nothing_but_table_error(read):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        data = bytearray(rng.choice([CLEAN, EUROPEAN, "T\n" + CLEAN]).encode())
        for _ in range(rng.randint(1, 8)):
            start = rng.randrange(len(data) + 1)
            data[start : start + rng.randrange(12)] = rng.choices(b',;"\n\r\0 -.1e%(', k=2)
        try:
            table = read(bytes(data))
            for name in table.columns:
                convert = {"numbers": table.numbers, "labels": table.labels}
                assert len(convert.get(table.kind(name), table.ids)(name)) == len(table)
        except TableError:
            refused += 1
    assert 0 < refused < 400
