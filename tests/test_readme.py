import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_example_runs(tmp_path, monkeypatch, capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (script := tmp_path / "example.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    assert names["plan"].cost == pytest.approx(2.33806, rel=1e-3) and names["plans"].ok.all()
    assert "riding 'icu'" in capsys.readouterr().out and (tmp_path / "fan.png").exists()


def test_links_between_the_docs_lead_to_files():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())
    ]
    assert links and not [
        (page.name, link) for page, link in links if not (page.parent / link).exists()
    ]
