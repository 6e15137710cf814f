"""The public Python names, and their docstrings as the reference shows them.

A kind's keys and a field's own docstring are written once, in the code, and become the sections
Parameters and Attributes here. The tests read this too, so it does not import Sphinx.
"""

import ast
import functools
import inspect
import itertools
import operator
import re
import textwrap
from pathlib import Path

import gymnasium

import cpssim
import cpssim.envs
from cpssim.keys.settings import described, keys_of
from cpssim.part import PublicKind

SURFACE = Path(__file__).parents[2] / "tests" / "project" / "surface.txt"


def public_names():
    """The classes, functions and modules, by their names within `cpssim`."""
    names = [*cpssim.__all__, "envs"]
    modules = [name for name in names if inspect.ismodule(named(name))]
    return names + [f"{module}.{name}" for module in modules for name in named(module).__all__]


def named(name):
    return operator.attrgetter(name)(cpssim)


def members(name):
    """A class's promised members, but for those that it has unchanged from a public base."""
    cls = named(name)
    if not inspect.isclass(cls):
        return []
    promised = re.findall(rf"^python {re.escape(name)}\.(\w+)$", SURFACE.read_text(), re.M)
    promised += ["reset", "step"] * issubclass(cls, gymnasium.Env)  # by Gymnasium's interface
    inherited = {m for base in public_bases(cls) for m in members(base) if _keeps(cls, base, m)}
    return [member for member in promised if member not in inherited]


def _keeps(cls, base, member):
    """Whether a class has nothing of its own to say about a member of its base."""
    if is_method(cls, member):
        return inspect.getdoc(getattr(cls, member)) == inspect.getdoc(getattr(named(base), member))
    return member not in entries(sections(cls.__doc__ or "").get("Attributes", ""))


def public_bases(cls):
    """Their names, the nearest first."""
    names = {named(name): name for name in public_names()}
    return [names[base] for base in cls.__mro__[1:] if base in names]


def is_method(cls, member):
    return inspect.isroutine(getattr(cls, member, None)) and member not in _fields(cls)


def methods(name):
    return [member for member in members(name) if is_method(named(name), member)]


def parameters(value):
    """The names of those that a function or a class takes."""
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


def sections(docstring):
    """The text under each heading of a NumPy-style docstring. The first heading is ""."""
    pieces = ["", *re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring), flags=re.M)]
    return {title: text.strip("\n") for title, text in zip(pieces[::2], pieces[1::2], strict=True)}


def entries(section):
    """Each name in a section such as Parameters, with its description."""
    found = re.findall(r"^(\S.*?)(?: :.*)?((?:\n+ .*)*)$", section, re.M)
    return {name.strip("* "): text.strip() for names, text in found for name in names.split(",")}


def docstring(name):
    """The sections of a public name, or of a method such as "Result.save"."""
    value = named(name)
    found = sections(inspect.getdoc(value) or "")
    if inspect.isclass(value):
        added = {"Parameters": _keys(value), "Attributes": _attributes(name, found)}
        for title, new in added.items():
            found[title] = "\n".join(filter(None, [found.get(title), *new]))
    order = sorted(found, key=lambda title: {"": 0, "Parameters": 1, "Examples": 3}.get(title, 2))
    return {title: found[title] for title in order if found[title]}


def _keys(cls):
    for key in keys_of(cls).values() if issubclass(cls, PublicKind) else ():
        meaning = f"{key.meaning} It takes {described(key.annotation)}."
        yield _entry(key.name, "", meaning.replace("|", r"\|"))  # or |x| is a substitution


def _attributes(name, found):
    cls = named(name)
    listed = entries(found.get("Attributes", "")) | entries(found.get("Parameters", ""))
    wanted = {*members(name), *parameters(cls)} - listed.keys()
    return [_entry(field, *about) for field, about in _fields(cls).items() if field in wanted]


def _entry(name, kind, meaning):
    return f"{name}{f' : {kind}' * bool(kind)}\n{textwrap.indent(meaning, '    ')}"


@functools.cache
def _fields(cls):
    """The type and the docstring of each field and property that has a docstring."""
    found = {}
    for owner in reversed(cls.__mro__):
        if not owner.__module__.startswith("cpssim."):
            continue
        body = ast.parse(inspect.getsource(owner)).body[0].body
        for statement, after in itertools.pairwise([*body, None]):
            match statement, after:
                case ast.AnnAssign(ast.Name(name), kind), ast.Expr(ast.Constant(str(text))):
                    found[name] = _type(kind), inspect.cleandoc(text)
                case ast.Assign([ast.Name(name)]), ast.Expr(ast.Constant(str(text))):
                    found[name] = "", inspect.cleandoc(text)
                case ast.FunctionDef(name), _ if text := ast.get_docstring(statement):
                    if isinstance(vars(owner)[name], property | functools.cached_property):
                        found[name] = _type(statement.returns), text
    return found


def _type(annotation):
    text = re.sub(r"pd\.|'|^Any$", "", ast.unparse(annotation))
    return re.sub(r"\b(Floats|Integers|Flags|Bits)\b", "ndarray", text)
