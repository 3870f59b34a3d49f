"""Write api.md from the docstrings: ``python docs/make_api.py``."""

import inspect
import re
import textwrap
from pathlib import Path

import cplm_py as cp

HEADING = """# API reference

Every public name of `cplm_py`, from its docstring. `python docs/make_api.py` writes this page, and
`help(cp.cpglm)` adds an example.
"""


def signature(name, function):
    parts, starred = [], False
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        if p.name != "self":
            parts.append(str(p.replace(annotation=p.empty)))
    text = textwrap.fill(
        f"{name}({', '.join(parts)})", 96, subsequent_indent="    ", break_on_hyphens=False
    )
    return f"```python\n{text}\n```"


def markdown(docstring):
    """A numpydoc docstring without its examples."""
    text = inspect.cleandoc(docstring or "").replace("``", "`")
    opening, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    pieces = [opening.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Parameters", "Attributes", "Returns"):
            entries = (entry.partition("\n") for entry in re.split(r"\n(?=\S)", body.strip()))
            lines = []
            for head, _, rest in entries:
                name, _, kind = head.partition(" : ")
                label = f"Returns `{name}`" if title == "Returns" else f"`{name}`"
                words = " ".join(rest.split())
                lines.append(
                    f"- {label}" + (f" ({kind})" if kind else "") + (f": {words}" if words else "")
                )
            pieces.append("\n".join(lines))
        elif title != "Examples":
            pieces.append(body.strip())
    return "\n\n".join(filter(None, pieces))


def members(kind):
    """A class's slots and methods, apart from those that the base classes already describe."""
    inherited = [
        base for base in (cp.Fit, cp.Result) if issubclass(kind, base) and kind is not base
    ]
    own = [base for base in kind.__mro__ if base.__module__.startswith("cplm_py")]
    slots, methods = [], []
    for name in sorted({name for base in own for name in vars(base) if not name.startswith("_")}):
        member = inspect.getattr_static(kind, name)
        known = inspect.getattr_static(inherited[0], name, None) if inherited else None
        if member is known or not member.__doc__ or (known and name == "summary"):
            continue
        if isinstance(member, property):
            slots.append(f"- `{name}`: {' '.join(markdown(member.__doc__).split())}")
        elif inspect.isfunction(member):
            methods += [signature(f"{kind.__name__}.{name}", member), markdown(member.__doc__)]
    return ["\n".join(slots), *methods]


def reference():
    items = {name: getattr(cp, name) for name in sorted(cp.__all__, key=str.lower)}
    functions = {name: x for name, x in items.items() if not isinstance(x, type)}
    generics = [name for name, x in functions.items() if "see that method" in x.__doc__]
    classes = {name: x for name, x in items.items() if isinstance(x, type)}
    listed = [name for name in items if name not in generics]
    pieces = [
        HEADING.strip(),
        " · ".join(f"[{name}](#{name.lower()})" for name in listed if name in functions),
    ]
    pieces += [
        "## Functions",
        "These call the method of the same name: " + ", ".join(f"`{x}`" for x in generics) + ".",
    ]
    for name, function in functions.items():
        if name not in generics:
            pieces += [f"### {name}", signature(name, function), markdown(function.__doc__)]
    pieces.append("## Classes")
    for name in sorted(classes, key=lambda name: (name != "Result", name != "Fit")):
        pieces += [f"### class {name}", markdown(classes[name].__doc__), *members(classes[name])]
    return "\n\n".join(filter(None, pieces)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), "utf-8")
