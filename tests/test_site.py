"""The site's API reference has all that is public. `make docs` checks the rest."""

import importlib
import re

import pytest

from tests.helpers import public
from tests.helpers.paths import ROOT


def test_the_reference_has_every_name_and_field(monkeypatch):
    pytest.importorskip("sphinx")
    monkeypatch.syspath_prepend(ROOT / "docs" / "site")
    text = "\n".join(importlib.import_module("site_reference").reference_pages().values())
    entries = {}
    for entry in re.split(r"^\.\. py:\w+:: ", text, flags=re.MULTILINE)[1:]:
        entries[re.match(r"[\w.]+", entry)[0].removeprefix("epijax.")] = entry
    assert {name for name, _ in public.exported()} <= set(entries)
    for kind in public.RESULTS.values():
        assert kind.__name__ in entries
        inherited = "".join(entries.get(base.__name__, "") for base in kind.__mro__)
        assert public.members(kind) <= set(re.findall(r"py:\w+:: (\w+)", inherited))
