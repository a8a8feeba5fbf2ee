"""What a folder or a glob stands for, alike on a disk and on S3."""

from pathlib import Path

import pytest

import streamcore
from streamcore import InputError
from streamcore.filesystem import listing
from tests.tables import matrix, parquet, zarr_array

pytest_plugins = ["tests.s3_server"]

DATA = ["_k=1/e.csv", "a2.csv", "a10.csv", "sub/b.csv", "sub/deep/c.csv"]
OTHERS = [
    *(".a.csv", "_a.csv", "._a2.csv", "_temporary/0/a.csv", "sub/.ipynb_checkpoints/b.csv"),
    *("README", "readme.txt", "notes.md", "load.py", "a2.csv.crc", "~$a.csv", "Thumbs.db"),
    *("README.csv", "a2.csv~", "a2.csv.bak", "analysis.R"),
]


def write(*names):
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Path("in", name).write_text("x,y\n1,2\n")


@pytest.fixture(params=["disk", "s3"])
def expand(request):
    def found(pattern):
        top = str(Path("in").resolve())
        if request.param == "s3":
            top = request.getfixturevalue("bucket").upload("in")
        return [name.removeprefix(f"{top}/") for name in listing.expand(top + pattern)]

    return found


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", DATA),
        ("/*", DATA),
        ("/**", DATA),
        ("/**/*.csv", DATA),
        ("/*.csv", ["a2.csv", "a10.csv"]),
        ("/*/*.csv", ["_k=1/e.csv", "sub/b.csv"]),
        ("/*/*/*.csv", ["sub/deep/c.csv"]),
        ("/a?.csv", ["a2.csv"]),
        ("/_a*.csv", ["_a.csv"]),
        ("/_temporary", ["_temporary/0/a.csv"]),
        ("/.a.csv", [".a.csv"]),
    ],
)
def test_hidden_names_and_documents_are_left_out_unless_asked_for(expand, pattern, expected):
    write(*DATA, *OTHERS)
    assert expand(pattern) == expected


def test_zarr_is_one_table_and_a_store_is_none(expand):
    write("a.csv")
    zarr_array("in/b.zarr", matrix(50))
    streamcore.Store.create("in/s.store").append(matrix(50))
    assert expand("") == expand("/**/*") == ["a.csv", "b.zarr"]


@pytest.mark.parametrize("pattern", ["", "/t", "/t/data", "/t/data/*.csv", "/**/*.csv"])
@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("metadata/00001-ab.metadata.json", "an Iceberg"),
        (".hoodie/hoodie.properties", "a Hudi"),
    ],
)
def test_iceberg_and_hudi_are_named_and_refused(expand, pattern, log, name):
    write("t/data/a.csv", f"t/{log}")
    with pytest.raises(InputError, match=f"in/t is {name} table.* as Parquet"):
        expand(pattern)


@pytest.mark.parametrize("pattern", ["/t/k=1", "/t/*/*.csv", "/**/*.csv"])
def test_a_part_of_a_delta_table_is_refused(expand, pattern):
    write("t/k=1/a.csv", "t/_delta_log/00000000000000000000.json")
    assert expand("") == ["t"]
    with pytest.raises(InputError, match="Delta table.*own folder"):
        expand(pattern)


@pytest.mark.parametrize(
    "file", ["a.parquet", "k=1/j=2/a.parquet", "2024/01/a.orc", "data/0101/ab/a.parquet"]
)
@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/00000000000000000000.json", "a Delta"),
        ("metadata/v3.metadata.json", "an Iceberg"),
        (".hoodie/hoodie.properties", "a Hudi"),
    ],
)
def test_a_file_of_a_table_is_refused_by_its_own_name_or_its_folders(expand, file, log, name):
    write(f"t/{file}", f"t/{log}")
    for pattern in (f"/t/{file}", f"/{Path('t', file).parent}/*"):
        with pytest.raises(InputError, match=f"in/t is {name} table"):
            expand(pattern)


def test_files_beside_a_table_are_not_its_own(expand):
    write("t/_delta_log/00000000000000000000.json", "t/notes.csv", "u/a.parquet")
    write("metadata/sales.metadata.json")
    assert (expand("/t/notes.csv"), expand("/u")) == (["t/notes.csv"], ["u/a.parquet"])


@pytest.mark.parametrize("source", ["links/a", "links", "links/*", "partition", "partition/*"])
def test_a_link_into_a_table_is_refused(source):
    write("t/xy/a.parquet", "t/_delta_log/00000000000000000000.json")
    Path("links").mkdir()
    Path("links/a").symlink_to("../in/t/xy/a.parquet")
    Path("partition").symlink_to("in/t/xy")
    with pytest.raises(InputError, match="in/t is a Delta table"):
        streamcore.coreset(source)


def test_links_neither_double_rows_nor_loop():
    parquet("in/a.parquet", matrix(50))
    Path("in/latest.parquet").symlink_to("a.parquet")
    Path("in/again").symlink_to(".")
    assert streamcore.Store.create("s").append("in").rows == 50


@pytest.mark.parametrize("command", ["fit in --target x3", "build in --store s"])
def test_a_stray_file_gets_a_glob_that_works(cli, command):
    parquet("in/a.parquet", matrix(50))
    Path("in/provenance.txt").write_text("Exported on Monday\nby the nightly script\n")
    refusal = cli(command)
    assert refusal.status == 2 and "give a glob: 'in/**/*.parquet'" in refusal.err
    assert cli(command.replace(" in ", " in/**/*.parquet ")).status == 0
