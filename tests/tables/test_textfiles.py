import unicodedata

import pytest

from fedinla.errors import InputError
from fedinla.textfiles import read_text, read_toml

STUDY = 'formula = """y ~\n  größe"""\ngraph = \'maps\\north.graph\'\nseparator = "\\t"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_saved_on_any_system(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes(STUDY.replace("\n", line_end).encode(encoding))
    assert read_toml(tmp_path / "s.toml") == {
        "formula": "y ~\n  größe",
        "graph": "maps\\north.graph",
        "separator": "\t",
    }


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (r'graph = "C:\Users\maps.graph"', "write paths with /"),
        (r'graph = "maps\north.graph"', "write paths with /"),
        ("family = “poisson”", "curly quotes"),
        ("family = poisson", "quotes around text"),
        ("a = 2", "twice"),
        ("b = 0,5", "decimal point"),
        ("b = TRUE", "lower case"),
    ],
)
def test_slips_get_their_line_and_remedy(tmp_path, line, advice):
    (tmp_path / "s.toml").write_text(f"a = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"s.toml.*line 2.*{advice}"):
        read_toml(tmp_path / "s.toml")


def test_decomposed_accents_in_keys_and_file_names(tmp_path):
    (tmp_path / "s.toml").write_text(unicodedata.normalize("NFD", '"Âge" = "Zürich.graph"'), encoding="utf-8")
    (tmp_path / unicodedata.normalize("NFD", "Zürich.graph")).write_text("1")
    assert read_text(tmp_path / read_toml(tmp_path / "s.toml")["Âge"]) == "1"


def test_what_is_not_a_text_file(tmp_path):
    (tmp_path / "junk").write_bytes(bytes(range(256)))
    for name, cause in [("absent", "does not exist"), (".", "is a folder"), ("junk", "not plain text")]:
        with pytest.raises(InputError, match=cause):
            read_toml(tmp_path / name)
