"""The code in the docs runs as printed, the links lead somewhere, and the tables are complete."""

import importlib.util
import re
import shutil
import tomllib

import pytest

from epijax.status import Status
from experiments.judge import best_known, replay
from tests.helpers import public
from tests.helpers.manual import FOR_READING, PAGES, blocks, follow
from tests.helpers.paths import CONFIGS, ROOT

DOCS = ROOT / "docs"
README, TUTORIAL = ROOT / "README.md", DOCS / "tutorial.md"
QUICK = {"data", "kernels", "problem-files"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CONFIGS, tmp_path / "configs")
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in QUICK else pytest.mark.slow)
        for page in PAGES
        if page not in (README, TUTORIAL)  # these have tests of their own
        and any(block.language not in FOR_READING for block in blocks(page))
    ],
)
def test_a_page_runs(page, folder):
    follow(page)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```python\nx = 1\n```\n```python\nx / 0\n```", "division by zero"),
        ("- In a list:\n\n  ```sh\n  epijax example nothing\n  true\n  ```", "exited with 2"),
        ("```sh\nepijax example sir_icu > a.toml\ntest ! -s a.toml\n```", "exited with 1"),
        ("```sh\nmake nothing\n```", "exited with 2"),
        ("```toml\n[model]\nbuiltin = 'nothing'\n```", "nothing"),
        ("```csv\na,b\n```", "Nothing reads"),
        ("```bash\ntrue\n```", "language 'bash'"),
        ("```\ntrue\n```", "language ''"),
    ],
)
def test_a_broken_page_fails(text, cause, folder):
    (page := folder / "page.md").write_text(text)
    with pytest.raises(Exception, match=cause):
        follow(page)


def test_the_experiments_that_are_named_exist():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    named = set(re.findall(r"python\s+-m\s+(experiments(?:\.\w+)+)", text))
    assert named and [name for name in named if not importlib.util.find_spec(name)] == []


def test_the_readme(folder, capsys):
    follow(README)
    printed = capsys.readouterr().out.split("$ epijax")[0]
    times = re.findall(r"until t = ([\d.]+\d)", printed)
    # In continuous time the cap is reached on day 11.0, and left on day 22.3.
    assert list(map(float, times)) == pytest.approx([11.0, 22.3], abs=0.5)
    assert "riding 'icu'" in printed and (folder / "fan.png").exists()
    assert (folder / "plan" / "overview.png").exists() and (folder / "plans" / "fan.png").exists()


@pytest.mark.slow
def test_the_tutorial(folder):
    names = follow(TUTORIAL)
    document = tomllib.loads((folder / "hospital.toml").read_text())
    assert names["plan"].cost == pytest.approx(best_known(document).cost, rel=1e-3)
    assert names["plans"].ok.all() and names["robust"].status == "optimal"
    robust = names["robust"]
    for k in (robust.costs.argmin(), robust.costs.argmax()):
        scenario = {name: column[k] for name, column in robust.scenarios.items()}
        run = replay(document, robust.policy.time, robust.policy.values, scenario)
        assert run.max_violation <= 1e-3 and run.cost == pytest.approx(robust.costs[k], rel=1e-5)
    broken = names["report"].to_dataframe()["broken"]
    assert broken["best guess"] > 0.8 and broken["robust"] < 0.03
    assert (folder / "plan" / "overview.png").exists() and (folder / "plans" / "fan.png").exists()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_lead_to_files_and_headings():
    dead = []
    for page in (README, *DOCS.rglob("*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                dead.append((page.name, file, anchor))
    assert dead == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\((docs/[\w/-]+\.md)", README.read_text("utf-8")))
    assert listed == {page.relative_to(ROOT).as_posix() for page in DOCS.rglob("*.md")}


def names_in_first_column(page, heading):
    section = (DOCS / page).read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\|([^|]*)", section, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


def test_one_table_has_every_status():
    assert names_in_first_column("troubleshooting.md", "Statuses") == set(map(str, Status))


def test_one_table_has_every_json_key():
    keys = {key for line in public.pinned("json") for key in line.split(":")[1].split()}
    assert names_in_first_column("command-line.md", "JSON keys") == keys
