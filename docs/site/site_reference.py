"""The API reference, from the docstrings of the public names and of what they return."""

import dataclasses
import functools
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from sphinx.ext.napoleon import Config, GoogleDocstring

import epijax
from epijax.results.base import BaseResult

NAPOLEON = Config(napoleon_use_param=False, napoleon_use_ivar=True, napoleon_use_rtype=False)
# A paragraph that is indented below another is a formula, unless it is an example.
FORMULA = re.compile(r"^( *)(\S.*\n\n)(?=\1 +(?!>>>)\S)", re.MULTILINE)
# Only those members of a declaration are public that the API page names.
PROMISED = set(re.findall(r"`(\w+)", (Path(__file__).parents[1] / "api.md").read_text("utf-8")))


def prose(docstring: str) -> str:
    text = FORMULA.sub(r"\1\2\1::\n\n", docstring)
    # Napoleon would take the words before a colon for a type.
    text = re.sub(r"^Returns:$", ".. rubric:: Returns\n\n.. container::\n", text, flags=re.M)
    return str(GoogleDocstring(text, NAPOLEON))


def call(function: Any) -> str:
    """The arguments and their defaults. The docstring says what each accepts."""
    arguments = inspect.signature(function).parameters.values()
    kept = [a.replace(annotation=a.empty) for a in arguments if a.name != "self"]
    return str(inspect.Signature(kept)).replace("<factory>", "...")


def entry(kind: str, head: str, body: str) -> str:
    return f".. py:{kind}:: {head}\n\n{textwrap.indent(body, '   ')}\n\n"


def own(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if base.__module__.startswith("epijax.")]


def fields(cls: type) -> dict[str, Any]:
    found = {n: a for base in own(cls) for n, a in inspect.get_annotations(base).items()}
    return {name: kind for name, kind in found.items() if not name.startswith("_")}


def members(cls: type) -> dict[str, Any]:
    """The public properties and methods, as functions or descriptors."""
    kinds = (property, functools.cached_property)
    found = {name: value for base in reversed(own(cls)) for name, value in vars(base).items()}
    return {
        name: value
        for name, value in sorted(found.items())
        if (name == "__call__" or not name.startswith("_"))
        and (isinstance(value, kinds) or inspect.isfunction(value))
    }


def field_text(cls: type, name: str) -> str:
    """A field's line under "Attributes:", or else the comment beside it."""
    for base in own(cls):
        listed = (inspect.getdoc(base) or "").partition("Attributes:\n")[2]
        if line := re.search(rf"^    {name}: (.*(?:\n {{8}}.*)*)", listed, re.MULTILINE):
            return " ".join(line[1].split())
        if line := re.search(rf"^    {name}: .*  # (.*)", inspect.getsource(base), re.MULTILINE):
            return f"{line[1][0].upper()}{line[1][1:]}."
    return ""


def class_entry(name: str, cls: type, returned: bool) -> str:
    """A class that is only `returned` has no public constructor, and all its fields are public."""
    text = re.sub(r"^Attributes:\n(?:    .*\n?)+", "", inspect.getdoc(cls) or "", flags=re.M)
    body, found = prose(text) + "\n\n", members(cls)
    for field in fields(cls):
        if field not in found and (returned or (field in PROMISED and field_text(cls, field))):
            body += entry("attribute", field, field_text(cls, field))
    for member, value in found.items():
        if returned or member in {*PROMISED, "__call__"}:
            documented = (getattr(vars(base).get(member), "__doc__", None) for base in own(cls))
            about = prose(inspect.cleandoc(next(filter(None, documented), "")))
            if inspect.isfunction(value):
                body += entry("method", member + call(value), about)
            else:
                body += entry("property", member, about)
    built = not returned and dataclasses.is_dataclass(cls) and not inspect.isabstract(cls)
    kind = "exception" if issubclass(cls, Exception) else "class"
    return entry(kind, name + (call(cls.__init__) if built else ""), body)


def exported(module: ModuleType) -> Iterator[tuple[str, Any]]:
    for name in sorted(module.__all__, key=str.lower):
        if inspect.ismodule(found := getattr(module, name)):
            yield from exported(found)
        else:
            yield f"{module.__name__}.{name}", found


def returned_classes(public: list[Any]) -> list[type]:
    """Every kind of result, and the classes that results and public functions hand out."""
    classes = {
        name: found
        for module in [m for name, m in sys.modules.items() if name.startswith("epijax.")]
        for name, found in vars(module).items()
        if inspect.isclass(found) and found.__module__ == module.__name__
    }
    results = [c for c in classes.values() if issubclass(c, BaseResult)]
    found = [cls for cls in results if not inspect.isabstract(cls)]

    def add(*annotations: Any) -> None:
        for name in re.findall(r"\w+", str(annotations)):
            if (cls := classes.get(name)) and cls not in (*found, *results, *public):
                found.append(cls)

    add(*(f.__annotations__.get("return") for f in public if inspect.isfunction(f)))
    for cls in found:
        functions = (getattr(m, "fget", getattr(m, "func", m)) for m in members(cls).values())
        add(*fields(cls).values(), *(f.__annotations__.get("return") for f in functions))
    return sorted(found, key=lambda cls: (cls not in public, cls not in results, cls.__name__))


def reference_pages() -> dict[str, str]:
    """The text of each page, in reStructuredText."""
    public = dict(exported(epijax))
    returned = returned_classes(list(public.values()))
    pages: dict[str, list[str]] = {"Classes": [], "Functions": [], "Results": []}
    for name, found in public.items():
        if found in returned:
            continue
        if inspect.isclass(found):
            page, text = "Classes", class_entry(name, found, returned=False)
        else:
            about = prose(inspect.getdoc(found) or "")
            page, text = "Functions", entry("function", name + call(found), about)
        if name.count(".") > 1:
            page = name.rpartition(".")[0].removeprefix("epijax.")
        pages.setdefault(page, []).append(text)
    names = {found: name for name, found in public.items()}
    pages["Results"] = [class_entry(names.get(c, c.__name__), c, returned=True) for c in returned]
    return {
        title.lower(): f"{title}\n{'=' * len(title)}\n\n{''.join(entries)}"
        for title, entries in pages.items()
    }
