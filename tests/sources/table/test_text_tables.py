import bz2
import gzip
import io
import lzma
import zipfile

import fsspec
import pyarrow as pa
import pytest

from hmirt_dask import InputError, Model, import_table
from hmirt_dask._input_files import TextFile

CLEAN = "subject,q1,questão,q3\n007,1,0,2\nJoão,0,,1\n123456789012345678,1,1,0\n"


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAME = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "cp1252", "utf-32"]},
    **{name: CLEAN.encode(name) for name in ["utf-16", "utf-16-le", "utf-16-be"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"a/t.csv": CLEAN.encode("utf-16"), "__MACOSX/a/._t.csv": "x"}),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(";1", ";1,0").replace(";0", ";0,00"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "dos end": CLEAN + "\x1a",
    "title": "Spring exam\nSaved 1 May, 10:00\n\n" + CLEAN,
    "padded title": "Subject,Maths,,\n,,,\n" + CLEAN,
    "full title": "Spring,exam,of 2024\n" + CLEAN,
    "group labels": ",Part one,Part two,Part three\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "spaces": each_line(lambda line: " " + line.replace(",", " ,\xa0") + " "),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaced quotes": each_line(lambda line: '"' + line.replace(",", '" , "') + '" '),
    "trailing delimiter": each_line(lambda line: line + ","),
    "margin": each_line(lambda line: "," + line),
    **{
        f"mark {mark}": CLEAN.replace(",,", f",{mark},")
        for mark in ["NA", "n/a", "NaN", "NULL", ".", "-", "#N/A", " ", "None"]
    },
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_as_its_clean_form(read, form):
    assert read(SAME[form]) == CLEAN


@pytest.mark.parametrize("form", ["crlf", "cr", "no last newline", "blank lines"])
def test_chunks_of_any_size_hold_whole_lines(write, form):
    text = TextFile(write(SAME[form]))
    for size in range(3, 60):
        lines = [line for data, _ in text.chunks(size) for line in data.splitlines(keepends=True)]
        assert lines == SAME[form].encode().splitlines(keepends=True)


@pytest.mark.parametrize(
    ("header", "row"), [("id,q1", "s{0},{0}"), ("id,item,response", "s{0},q1,{0}")]
)
def test_an_item_with_hundreds_of_values_is_refused(read, header, row):
    table = "\n".join([header, *map(row.format, range(300))])
    with pytest.raises(InputError, match="'q1' has more different values than the limit"):
        read(table, model=Model({"skill": "q1"}))


def test_a_url_is_read():
    with fsspec.open("memory://tables/t.csv.gz", "wb") as file:
        file.write(SAME["gzip"])
    assert import_table("memory://tables/t.csv.gz")["subject"].values[1] == "João"


def test_windows_1252_has_more_than_latin_1(read):
    table = "subject,q1\n“JOSÉ” ç€,1\nb,0\n"
    assert read(table.encode("cp1252")) == table


@pytest.mark.parametrize("word", ["Conceição", "Área", "Łoś", "Ștefan", "Иван", "d’Arc", "e\u0301"])
@pytest.mark.parametrize(
    ("lines", "line", "options"),
    [
        (["id,q1", "{},1", "{},0"], 2, {}),
        (["id,q1,{}", "{},1,0", "b,0,1"], 1, {}),
        (["id,q1", "a,{}", "b,{}"], 2, {"key": {"q1": "x"}}),
        (["id,q1,town", "a,1,{}", "b,0,{}"], 2, {"carry": "town"}),
        (["id,item,response", "a,{},1", "{},q2,0"], 2, {}),
        (['{"id": "{}", "q1": 1}', '{"id": "{}", "q1": 0}'], 1, {}),
        (["{}   1010", "{}   0110"], 1, {"fixed": "id=1-4,answers=5-8"}),
    ],
    ids=["id", "header", "answer", "carried", "item", "json", "fixed"],
)
def test_utf8_beside_windows_1252_is_refused(read, lines, line, options, word):
    mixed = "\n".join(lines).encode().replace(b"{}", word.encode(), 1)
    with pytest.raises(InputError, match=f"line {line}: this reads as UTF-8, but line {line + 1} "):
        read(mixed.replace(b"{}", "João".encode("cp1252")), **options)


def test_a_key_in_two_encodings_is_refused(read, write):
    key = write("item,key\nq1,não\n".encode("cp1252") + "q2,não\n".encode())
    with pytest.raises(InputError, match="line 3: this reads as UTF-8, but line 2 "):
        read("id,q1,q2\na,não,sim\nb,sim,não\n", key=key)


def test_a_byte_that_means_nothing_is_refused(read):
    with pytest.raises(InputError, match=r"line 3: .* not valid cp1252 .* 0x8D"):
        read(b"id,q1\nJo\xe3o,1\nGon\x8dalo,0\n")


def test_windows_1252_after_megabytes_of_utf8_is_refused(read):
    rows = "".join(f"{'é' * 100}{k},1\n" for k in range(25_000))
    with pytest.raises(InputError, match=r"line 25002: .* not valid utf-8 .* 0xE3"):
        read(f"id,q1\n{rows}".encode() + "João,0\n".encode("cp1252"))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_accent_may_come_after_megabytes(read, encoding):
    rows = "".join(f"{k:0200},1\n" for k in range(25_000))
    assert read(f"id,q1\n{rows}Conceição,0\n".encode(encoding)).endswith("\nConceição,0\n")


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-16", "utf-16-le", "utf-16-be"])
def test_few_or_late_accents_are_read_as_written(read, warned, encoding):
    names = ["AVÔ", "é", "NÃO", "Conceição", "1ª", "BMÜ"]
    rows = [f"{name},1\n" for name in [*range(2000), *names]]
    assert read(("id,q1\n" + "".join(rows)).encode(encoding)) == "subject,q1\n" + "".join(rows)
    assert read("BMI,id\n1,Içá".encode(encoding)) == "subject,BMI\nIçá,1\n"
    assert ("Windows-1252" in warned()) == (encoding == "latin-1")


def test_a_code_page_is_not_guessed_silently(read, caplog):
    table = "subject,q1\nИван,1\nb,0\n"
    read(table.encode("cp1251"))
    assert "Windows-1252" in caplog.text
    assert "`encoding`" in caplog.text
    assert read(table.encode("cp1251"), encoding="cp1251") == table


@pytest.mark.parametrize(
    "name", ["id", "ID", "Subject", "student_id", "Person ID", "", "Unnamed: 0"]
)
def test_the_first_column_is_the_id_when_its_name_says_so(read, name):
    assert read(f"{name},q1\n07,1\n08,0\n") == "subject,q1\n07,1\n08,0\n"


def test_rows_are_numbered_otherwise(read):
    assert read("idea1,q2\n1,0\n\n,\n0,1\n") == "subject,idea1,q2\n1,1,0\n2,,\n3,0,1\n"
    assert read("q1,who\n1,a\n0,b\n") == "subject,q1\n1,1\n2,0\n"
    assert read("q1,who\n1,a\n0,b\n", id="who") == "subject,q1\na,1\nb,0\n"


def test_ids_that_look_like_numbers_or_missing_marks_are_kept(read):
    table = "subject,q1\n1,1\n01,0\n1.0,1\nNA,0\n1e3,1\n=1+1,0\n"
    assert read(table) == table


def test_a_delimiter_inside_quotes_is_not_taken_for_the_real_one(read):
    assert read('"id"|"q;1"\n"a;b"|"1"\n') == "subject,q;1\na;b,1\n"


def test_numbers_can_name_items(read):
    assert read("0,1\n0,1\n1,0\n") == "subject,0,1\n1,0,1\n2,1,0\n"


def test_a_text_cell_may_span_lines(read):
    assert read('id,note,q1\na,"one\ntwo, three, 4",1\nb,5" disk,0\n') == "subject,q1\na,1\nb,0\n"


def test_a_column_without_a_name_is_reported(read, caplog):
    assert read("id,q1,,q3\na,1,0,1\nb,0,1,0\n") == "subject,q1,q3\na,1,1\nb,0,0\n"
    assert "no name: column 3" in caplog.text


REFUSED = [
    ("id,q1,q2\na,1,0\n\nb,0,1\na,1,1\n", r"line 5: the id 'a' is repeated from line 2"),
    ("id,q1,q2,q1 \na,1,0,1\n", r"'q1' is repeated, in columns 2 and 4"),
    ("Title\nid,q1,q2\na,1,0\nb,0\nc,1,1\n", r"line 4: the row is too short"),
    ("id,q1,q2\na,1,0\nb,0,1\nc,1", r"line 4: the row is too short"),
    ("id,q1,q2\na,1,0\nb,0,1,1\nc,1,1\n", r"line 3: the row is too long"),
    ("id,q1\na,1,0\nb,1,1\n", r"line 2: the row is too long.*name for the first column"),
    ("id,q1,q2\na,1,0\nb,0,0.37\nc,1,1\n", r"line 3, column 'q2': '0.37'.*partial credit"),
    ("id;q1;q2\na;1;0,37\nb;0;0\nc;1;1\n", r"line 2, column 'q2': '0,37'"),
    ("id,q1,q2\na,1,0\nb,0,x\nc,1,1\n", r"line 3, column 'q2': 'x'.*`missing`"),
    ("id,q1,q2\na,1,0\nb,0,inf\nc,1,1\n", r"line 3, column 'q2': 'inf'"),
    ("id,q1,q2\na,A,C\nb,B,D\n", r"line 2, column 'q1': 'A'.*`key`"),
    ("id,q1,q2\na,1,0\n,0,1\n", r"line 3: the row has values but no id"),
    ("id,1,2\na,1,0\nid,1,2\nb,0,1\n", r"line 3: the header is repeated"),
    ("id,q1,q2\na,1,0\nb,1,1\nTotal,2,1\nc,0,0\n", r"line 4: the row 'Total'"),
    ("id,q1\n1.23457E+17,1\n", r"line 2: the id '1.23457E\+17'.*digits"),
    ("a,1,0\nb,1,1\nc,0,0\n", r"Add a header row"),
    ('id,q1,note\na,1,ok\nb,0,"so\nc,1,ok\n', r"line 3: a quote is opened and never closed"),
    ('id,q1,note\na,1,"so\nb,0,ok\nc,1,so"\n', r"line 2: a quote .* closed only on line 4"),
    ("id  q1\na   1\nb   0\n", r"lined up with spaces"),
    ("sep=§\nid§q1\na§1\n", r"no column of responses"),
    ("id,q1\n", r"no rows"),
    ("id\na\n", r"no named column"),
    (" \n\n", r"is empty"),
    (SAME["gzip"][:-9], r"cut short"),
    (SAME["zstd"][:-9], r"cut short"),
    (SAME["zip"][:-30], r"cut short"),
    (CLEAN.encode("utf-16")[:-1], r"valid utf-16"),
    (zipped(a="1", b="2"), r"holds 2 files \(a, b\)"),
    (b"\xd0\xcf\x11\xe0" + bytes(600), r"\.xls"),
    (bytes(range(256)), r"not a text file"),
    ("id,q1\na," + "1" * (5 << 20), r"limit of 4 MiB"),
    ("x" * 200_000 + "\n", r"limit of 128 KiB"),
    ("id,q1\n" + "a" * 257 + ",1\n", r"line 2: the id .* longer than 256"),
    (",".join(f"q{k}" for k in range(20_001)) + "\n", r"limit is 20,000"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_a_fault_is_named_and_leaves_nothing(write, tmp_path, content, message):
    path = write(content)
    with pytest.raises(InputError, match=message) as raised:
        import_table(path, out=tmp_path / "cohort.zarr")
    assert path.name in str(raised.value)
    assert "\n" not in str(raised.value)
    assert list(tmp_path.iterdir()) == [path]
