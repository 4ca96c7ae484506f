from itertools import chain

import pytest

from sensemble.errors import InputError
from sensemble.tables.text import MAX_LINE, read_lines, read_text

TEXT = 'name = "Zürich"\nunit = "µV"\n'


@pytest.fixture
def save(tmp_path):
    def write(data):
        (tmp_path / "file").write_bytes(data)
        return tmp_path / "file"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_unicode_form_and_line_end_gives_the_same_text(save, encoding, mark, end):
    path = save((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path, limit=1000, warn=pytest.fail) == TEXT
    assert [*chain(*read_lines(path))] == TEXT.splitlines()


def test_a_code_page_is_guessed_aloud_however_late_it_shows(save):
    warnings = []
    text = "# filler\n" * 20_000 + TEXT
    assert read_text(save(text.encode("cp1252")), limit=10**6, warn=warnings.append) == text
    assert len(warnings) == 1
    assert "Windows-1252" in warnings[0]


def test_a_named_code_page_is_used_unless_the_file_has_a_mark(save):
    assert read_text(save("Омск".encode("cp1251")), limit=99, encoding="cp1251") == "Омск"
    assert read_text(save("Омск".encode("utf-8-sig")), limit=99, encoding="cp1251") == "Омск"


def test_a_line_end_split_between_blocks_counts_once(save):
    assert [*chain(*read_lines(save(b"x" * 65_535 + b"\r\ny")))] == ["x" * 65_535, "y"]


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"x" * 101, None, "limit of 100 bytes"),
        (b"a\nb\x00\x01\x02", None, "line 2: this is binary"),
        (b"a\n\xff " + TEXT.encode(), None, "line 2: .* another encoding"),
        (b"a", "klingon", "'klingon' is unknown"),
        (b"a", "hex", "'hex' is unknown"),
    ],
)
def test_what_is_not_text_is_refused_with_the_cause(save, data, encoding, cause):
    with pytest.raises(InputError, match=cause):
        read_text(save(data), limit=100, encoding=encoding)


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent", limit=1)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path, limit=1)


def test_an_endless_line_is_refused(save):
    with pytest.raises(InputError, match="line is longer"):
        list(read_lines(save(b"1" * (2 * MAX_LINE))))
