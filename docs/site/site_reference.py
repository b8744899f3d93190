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
API_PAGE = (Path(__file__).parents[1] / "api.md").read_text("utf-8")


def prose(docstring: str) -> str:
    text = FORMULA.sub(r"\1\2\1::\n\n", docstring)
    # Napoleon would take the words before a colon for a type.
    text = re.sub(r"^Returns:$", ".. rubric:: Returns\n\n.. container::\n", text, flags=re.M)
    return str(GoogleDocstring(text, NAPOLEON)).replace("** -- ", "**: ")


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


def promised(name: str) -> set[str]:
    """The members of a declaration that are public: those in its row of the API page."""
    rows = re.findall(rf"^\| `{re.escape(name.removeprefix('epijax.'))}\(.*", API_PAGE, re.M)
    return {"__call__", *re.findall(r"`(\w+)", " ".join(rows))}


def member_entry(cls: type, name: str) -> str:
    if (value := members(cls).get(name)) is None:
        return entry("attribute", name, field_text(cls, name))
    documented = (
        getattr(vars(base)[name], "__doc__", "") for base in own(cls) if name in vars(base)
    )
    about = prose(inspect.cleandoc(next(filter(None, documented), "")))
    if inspect.isfunction(value):
        return entry("method", name + call(value), about)
    return entry("property", name, about)


def class_entry(name: str, cls: type, returned: dict[type, str]) -> str:
    """A class that is `returned` has no public constructor, and all its members are public."""
    text = re.sub(r"^Attributes:\n(?:    .*\n?)+", "", inspect.getdoc(cls) or "", flags=re.M)
    body, shown = prose(text) + "\n\n", {*fields(cls), *members(cls)}
    if parent := next((base for base in cls.__bases__ if base in returned), None):
        body += f"It has all that :py:class:`~{returned[parent]}` has.\n\n"
        shown -= {*fields(parent), *members(parent)} - set(vars(cls))
    elif cls not in returned and not name.startswith("epijax.models."):
        shown &= promised(name)
    if cls not in returned:  # a field that has no text of its own is among the arguments
        shown = {member for member in shown if member in members(cls) or field_text(cls, member)}
    body += "".join(member_entry(cls, member) for member in sorted(shown, key=str.lower))
    built = cls not in returned and dataclasses.is_dataclass(cls) and not inspect.isabstract(cls)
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
    classes = [
        found
        for module in [m for name, m in sys.modules.items() if name.startswith("epijax.")]
        for found in vars(module).values()
        if inspect.isclass(found) and found.__module__ == module.__name__
    ]
    results = [cls for cls in classes if issubclass(cls, BaseResult)]
    found = [cls for cls in results if not inspect.isabstract(cls)]
    by_name = {f"{cls.__module__}.{cls.__name__}": cls for cls in classes}
    by_name |= {cls.__name__: cls for cls in classes}  # for annotations in quotes

    def add(annotation: Any) -> None:
        for name in re.findall(r"[\w.]+", str(annotation)):
            if (cls := by_name.get(name)) and cls not in (*found, *results, *public):
                found.append(cls)

    for function in filter(inspect.isfunction, public):
        add(function.__annotations__.get("return"))
    for cls in found:
        add(list(fields(cls).values()))
        for member in members(cls).values():
            function = getattr(member, "fget", getattr(member, "func", member))
            add(function.__annotations__.get("return"))
    return sorted(found, key=lambda cls: (cls not in public, cls not in results, cls.__name__))


def reference_pages() -> dict[str, str]:
    """The text of each page, in reStructuredText."""
    public = dict(exported(epijax))
    names = {found: name for name, found in public.items()}
    returned = {c: names.get(c, c.__name__) for c in returned_classes(list(names))}
    pages: dict[str, list[str]] = {"Classes": [], "Functions": [], "Result classes": []}
    for name, found in public.items():
        if found in returned:
            continue
        if inspect.isclass(found):
            page, text = "Classes", class_entry(name, found, returned)
        else:
            about = prose(inspect.getdoc(found) or "")
            page, text = "Functions", entry("function", name + call(found), about)
        if name.count(".") > 1:
            page = name.rpartition(".")[0].removeprefix("epijax.")
        pages.setdefault(page, []).append(text)
    pages["Result classes"] = [class_entry(name, cls, returned) for cls, name in returned.items()]
    return {
        title.lower().replace(" ", "-"): f"{title}\n{'=' * len(title)}\n\n{''.join(entries)}"
        for title, entries in pages.items()
    }
