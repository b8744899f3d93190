"""What is public must keep working. Add to fixtures/public.txt, and never take from it."""

import inspect
import re

import pytest

from epijax.results.base import BaseResult
from tests.helpers import public
from tests.helpers.paths import ROOT

DOCS = ROOT / "docs"


def extends(new, old):
    """Whether every call of the signature `old` still works: arguments may become optional, a
    default may become None, which lets the library choose, and optional keywords may be added."""
    if "(" not in old or new.partition("(")[0] != old.partition("(")[0]:
        return False
    before, after = (line.partition("(")[2][:-1].split(", ") for line in (old, new))
    kept = all(b in (a, a.partition("=")[0] + "=None") for a, b in zip(before, after, strict=False))
    added = after[len(before) :]
    return kept and len(after) >= len(before) and all("=" in b or b in ("*", "**") for b in added)


@pytest.mark.parametrize(
    ("kind", "found"), [("name", public.names), ("field", public.fields), ("flag", public.flags)]
)
def test_the_interface_is_the_pinned_one(kind, found):
    # The name after ** is no part of a call.
    now, pinned = (
        {re.sub(r"\*\*\w+", "**", x) for x in own} for own in (found(), public.pinned(kind))
    )
    assert now == {old for old in pinned if not any(extends(new, old) for new in now - {old})}


@pytest.mark.parametrize("kind", public.RESULTS.values())
def test_results_have_one_shape(kind):
    assert issubclass(kind, BaseResult) and not inspect.isabstract(kind)
    assert kind.status is BaseResult.status


def test_the_api_page_has_every_name_and_field():
    page = (DOCS / "api.md").read_text("utf-8")
    calls = [
        f"`{name}{public.call(found, defaults=False) if public.takes_arguments(found) else ''}`"
        for name, found in public.exported()
        if name.count(".") < 2  # the exact theories have pages of their own
    ]
    fields = {name for kind in public.RESULTS.values() for name in public.members(kind)}
    assert [call for call in calls if call not in page] == []
    assert fields - set(re.findall(r"`(\w+)", page)) == set()


def test_the_docs_have_every_flag():
    text = "".join(page.read_text("utf-8") for page in DOCS.rglob("*.md"))
    flags = {flag for line in public.flags() for flag in re.findall(r"--[\w-]+", line)}
    assert flags - set(re.findall(r"--[\w-]+", text)) == set()
