"""Gathers the site's sources: the README, docs/, the files that they link to, and the reference.

The README is the first page, and its tables under "Docs" are the navigation.
"""

import os
import re
import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer
from site_reference import reference_pages
from sphinx.application import Sphinx
from sphinx.errors import ConfigError

ROOT = Path(__file__).resolve().parents[2]
README, DOCS = ROOT / "README.md", ROOT / "docs"
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
FENCED = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)
IMAGES = {".png", ".svg", ".jpg", ".gif"}
LANGUAGES = {".toml": "toml", ".py": "python", ".json": "json"}


def toctree(caption: str, entries: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def navigation(readme: str) -> str:
    """A section for each table whose rows begin with links to pages, named by its first heading."""
    sections = []
    for table in re.findall(r"(?:^\|.*\n?)+", readme, re.MULTILINE):
        caption, *cells = (row.split("|")[1].strip() for row in table.splitlines())
        if links := re.findall(r"\[([^]]+)\]\((docs/[\w/-]+)\.md\)", " ".join(cells)):
            sections.append(toctree(caption, [f"{title} <{page}>" for title, page in links]))
    return "".join(sections)


def place(path: Path) -> Path:
    """Where a file or folder of the repository lies among the sources."""
    if path == README:
        return Path("index.md")
    relative = path.relative_to(ROOT)
    return relative if path.suffix in {".md", *IMAGES} else Path(f"{relative}.md")


def as_markdown(path: Path) -> str:
    """A page as it is. Any other file is shown as code, and a folder as a list of its files."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    if path.is_dir():
        files = sorted(file.name for file in path.iterdir() if file.suffix in LANGUAGES)
        body = "\n".join(f"- [{name}]({path.name}/{name})" for name in files)
    else:
        body = f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}\n````"
    return f"---\norphan: true\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n{body}\n"


def gather(path: Path, sources: Path) -> None:
    """Put `path` among the sources, with all that it links to."""
    if (copy := sources / place(path)).exists():
        return
    copy.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in IMAGES:
        shutil.copy(path, copy)
        return
    copy.touch()  # pages link to each other

    def follow(link: re.Match[str]) -> str:
        target = (path.parent / link[0]).resolve()
        if not target.exists() or ROOT not in target.parents:
            raise ConfigError(f"{path.relative_to(ROOT)} links to {link[0]}, which is not here.")
        gather(target, sources)
        return Path(os.path.relpath(sources / place(target), copy.parent)).as_posix()

    parts = FENCED.split(as_markdown(path))
    parts[::2] = [LINK.sub(follow, prose) for prose in parts[::2]]
    copy.write_text("".join(parts), "utf-8")


def write_sources(app: Sphinx, _config: object) -> None:
    sources = Path(app.srcdir)
    if any(sources.iterdir()):
        raise ConfigError(f"{sources} must be empty, since it is filled here. Run `make docs`.")
    for page in (README, *DOCS.rglob("*.md")):
        gather(page, sources)
    (sources / "reference").mkdir()
    for name, text in (pages := reference_pages()).items():
        (sources / "reference" / f"{name}.rst").write_text(text, "utf-8")
    with (sources / place(README)).open("a", encoding="utf-8") as index:
        index.write(navigation(README.read_text("utf-8")))
        index.write(toctree("API reference", [f"reference/{name}" for name in pages]))


def setup(app: Sphinx) -> None:
    app.connect("config-inited", write_sources)
    app.add_lexer("csv", TextLexer)
