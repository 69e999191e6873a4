import bz2
import gzip
import lzma

import pytest

from ce_groundstate.adapters.parsing.text import Line, find_file, read_json, read_lines, read_text
from ce_groundstate.building import limits
from ce_groundstate.exceptions import InputError

TEXT = "3.8 Å\nCu,Au\n"


@pytest.mark.parametrize(
    "data",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(TEXT.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\r\r\n")),
        *(module.compress(TEXT.encode("utf-16")) for module in (gzip, bz2, lzma)),
    ],
    ids=range(11),
)
def test_every_encoding_gives_the_same_text(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    assert read_text(tmp_path / "a") == TEXT


def test_lines_keep_their_numbers_and_lose_their_comments(tmp_path):
    (tmp_path / "a").write_bytes(b"# caf\xe9\n\n\t1\t2  # two\r\n \n" + "\u22123\u00a04".encode())
    lines = read_lines(tmp_path / "a")
    assert [(line.number, line.fields) for line in lines] == [(3, ["1", "2"]), (5, ["-3", "4"])]


@pytest.mark.parametrize(
    ("token", "value"), [("1.5D-3", 0.0015), ("-.5d+1", -5), ("+2.", 2), ("1Q2", 100), ("3e0", 3)]
)
def test_numbers(token, value):
    assert Line("f", 1, token).real(token, "x") == value


@pytest.mark.parametrize(
    ("token", "message"),
    [
        *((token, "not a finite number") for token in ("nan", "-nan(ind)", "Inf", "1e999", "****")),
        *((token, "not a number") for token in ("1_0", "0x10", "1.2.3", "1e", "\u0663")),
        ("1e300", "too large for an ECI"),
        ("0,5", "point for decimals"),
    ],
)
def test_what_is_not_a_number(token, message):
    with pytest.raises(InputError, match=f"eci.out, line 7: .*{message}"):
        Line("eci.out", 7, token).real(token, "an ECI")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"a": "NaN",\n "b": NaN}', "line 2: 'NaN' is not a finite"),
        (b"[\n\n1e999]", "line 3: '1e999' is not a finite"),
        (b'{"a": 1,\n b: 2}', "line 2: not valid JSON"),
        (b'{"a": 1, "a": 2}', "gives 'a' twice"),
        (b'{\n"a": "\xe9"}', "line 2: .*Save the file as UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b" \n", "is empty"),
        (b"\x80\x04\x00\x00\x00\x00abc", "not a text file"),
        (gzip.compress(b"[1, 2, 3]")[:-6], "compressed and damaged"),
    ],
    ids=range(9),
)
def test_bad_json(tmp_path, data, message):
    (tmp_path / "a.json").write_bytes(data)
    with pytest.raises(InputError, match=f"a.json.*{message}"):
        read_json(tmp_path / "a.json")


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "large").open("wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 256 MB"):
        read_text(tmp_path / "large")

    (tmp_path / "long").write_text("1\n" * (limits.MAX_LINES + 1))
    with pytest.raises(InputError, match="limit of 500,000 lines"):
        read_lines(tmp_path / "long")

    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    (tmp_path / "packed").write_bytes(gzip.compress(b"1" * (2**20 + 1)))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_text(tmp_path / "packed")


def test_a_file_is_found_compressed_or_in_another_case(tmp_path):
    assert find_file(tmp_path, "eci.out") is None
    (tmp_path / "ECI.OUT.gz").touch()
    assert find_file(tmp_path, "eci.out") == tmp_path / "ECI.OUT.gz"
    (tmp_path / "eci.out.xz").touch()
    with pytest.raises(InputError, match="Keep only one"):
        find_file(tmp_path, "eci.out")
