"""What is said of an optional library that is missing or broken, and when one is loaded."""

import subprocess
import sys

import pytest

from pbranch.extras import MissingExtra, require


def test_a_library_that_is_not_there_is_to_be_installed():
    with pytest.raises(MissingExtra, match=r"needs no_such_library: install it .*pbranch\[all\]"):
        require("no_such_library.part", "all", "a feature")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ImportError('DLL load failed')", "ImportError: DLL load failed"),
        ("import its_dependency", "No module named 'its_dependency'"),
        ("import broken_library.native", "No module named 'broken_library.native'"),
        ("raise ValueError('dtype size\\nchanged')", "ValueError: dtype size changed"),
        ("raise ImportError('see above') from OSError('no libz.so')", "OSError: no libz.so"),
    ],
)
def test_a_library_that_fails_to_load_shows_the_cause(tmp_path, monkeypatch, source, cause):
    (tmp_path / "broken_library").mkdir()
    (tmp_path / "broken_library" / "__init__.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtra, match="installed but fails to load") as raised:
        require("broken_library", "all", "a feature")
    assert cause in str(raised.value)
    assert "pip install" not in str(raised.value)


def test_only_arrow_and_parquet_need_pyarrow():
    script = """
import io, sys, pbranch
main = pbranch.open()["main"]
main.import_file(io.BytesIO(b"id,v\\n1,a\\n"), table="t")
main.export(io.StringIO())
assert not {"pyarrow", "pandas", "numpy"} & set(sys.modules)
sys.modules["pyarrow"] = None
main.import_file(main["t"].to_pandas(), table="u")
print(dict(main["u"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "{1: {'v': 'a'}}\n", done.stderr
