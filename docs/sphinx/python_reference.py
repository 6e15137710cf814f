"""A Sphinx extension that gives each public Python name a page, and links its mentions to that."""

import inspect
import re

from docstrings import docstring, methods, named, public_bases, public_names
from docutils import nodes
from manual import toctree, write_generated
from sphinx import addnodes

# As in u_k, x̂_k and x_{k+1}.
_SUBSCRIPT = re.compile(r"(?<![\w`])(\w\u0302?)_(?:(k)\b|\{(.+?)\})")


def page(name):
    value, full = named(name), f"cpssim.{name}"
    lines = [name, "=" * len(name), ""]
    if inspect.ismodule(value):
        lines += [f".. automodule:: {full}", "", ".. toctree::", "   :maxdepth: 1", ""]
        lines += [f"   {name}.{one}" for one in value.__all__]
    elif inspect.isclass(value):
        lines += [f".. autoclass:: {full}", ""]
        for method in methods(name):
            lines += [f"   .. automethod:: {method}", ""]
    else:
        lines += [f".. autofunction:: {full}"]
    return "\n".join(lines) + "\n"


def write_pages(app):
    write_generated("python", {f"{name}.rst": page(name) for name in public_names()})


def list_pages(app, name, source):
    if name == "python":
        names = sorted((one for one in public_names() if "." not in one), key=str.casefold)
        source[0] += toctree(f"generated/python/{one}" for one in names)


def complete_docstring(app, what, name, value, options, lines):
    found = docstring(name.removeprefix("cpssim."))
    if inspect.isclass(value) and (bases := public_bases(value)):
        found[""] += f"\n\nIt also has the members of :class:`cpssim.{bases[0]}`."
    for title in found.keys() - {"Examples"}:
        found[title] = _SUBSCRIPT.sub(r"\1\\ :sub:`\2\3`", found[title])
    parts = [f"{title}\n{'-' * len(title)}\n" * bool(title) + text for title, text in found.items()]
    lines[:] = [*"\n\n".join(parts).splitlines(), ""]


def link_names(app, doctree):
    """Link code such as `Result.plot` or `cpssim.run(…)`, if the reference turns out to have it."""
    for code in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(r"(cpssim\.)?([\w.]+)(\(.*\))?", code.astext())
        if not name or isinstance(
            code.parent, nodes.reference | nodes.title | addnodes.pending_xref
        ):
            continue
        # Elsewhere, a plain word such as `run` or `compiled` is more often a command or a value.
        if name[1] or not re.fullmatch("[a-z]+", name[2]) or app.env.docname == "python":
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"cpssim.{name[2]}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def set_dashes(app, doctree):
    """Napoleon puts two hyphens before each description, and leaves them to `smartquotes`."""
    for field in doctree.findall(nodes.field_body):
        for text in list(field.findall(nodes.Text)):
            text.parent.replace(text, nodes.Text(text.astext().replace(" -- ", " – ")))


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", complete_docstring, priority=400)  # before napoleon
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", set_dashes)
    return {"parallel_read_safe": True}
