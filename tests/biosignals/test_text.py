import io

import pytest

from biosignals.text import decode_text, is_text, read_lines
from schemas.errors import Invalid

TEXT = 'name = "Cânula"\nunit = "µV"\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_with_or_without_a_mark(codec, mark):
    data = (mark + TEXT).encode(codec)
    assert decode_text(data, "study.toml") == TEXT
    assert "".join(read_lines(io.BytesIO(data), "a.csv", pytest.fail)) == TEXT
    assert is_text(data)


def test_a_legacy_code_page_is_an_error_that_names_the_line():
    with pytest.raises(Invalid, match=r"study.toml, line 2: byte 0xB5 .* UTF-8"):
        decode_text('a = 1\nunit = "µV"'.encode("cp1252"), "study.toml")


def test_a_stated_code_page_is_used():
    assert decode_text("開始".encode("shift_jis"), "a", encoding="shift_jis") == "開始"


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_unknown_encoding_is_named(encoding):
    with pytest.raises(Invalid, match=encoding):
        decode_text(b"a", "a", encoding=encoding)


def test_a_table_in_a_legacy_code_page_is_read_with_one_note():
    notes = []
    assert "".join(read_lines(io.BytesIO(TEXT.encode("cp1252")), "a.csv", notes.append)) == TEXT
    assert len(notes) == 1 and "--encoding" in notes[0]


def test_every_line_end_is_read():
    assert list(read_lines(io.BytesIO(b"a\r\nb\rc\nd"), "a", pytest.fail)) == ["a\n", "b\n", "c\n", "d"]


def test_utf16_cut_inside_a_character_is_an_error():
    with pytest.raises(Invalid, match="cut"):
        list(read_lines(io.BytesIO(TEXT.encode("utf-16")[:-1]), "a", pytest.fail))
