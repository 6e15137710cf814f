"""A Sphinx extension that makes a site of pages that are written to be read on a git host.

The README becomes the front page, and its table "Manual" the navigation. Each script in examples/
becomes a page and a notebook, and is not run.
"""

import os
import re
from pathlib import Path

import jupytext

DOCS = Path(__file__).parents[1]
README, GENERATED = DOCS.parent / "README.md", DOCS / "generated"
SCRIPTS = sorted((DOCS.parent / "examples").glob("*.py"))
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
# Sphinx would write its own search.html over this page, so the site shows a copy of it.
SEARCHES = DOCS / "search.md"

SHOWN_AS = {script: GENERATED / "examples" / f"{script.stem}.md" for script in SCRIPTS}
SHOWN_AS |= {README: DOCS / "index.myst", SEARCHES: GENERATED / "guides" / SEARCHES.name}

# A block of code, which is left alone, or else the file that a link or an image names.
_LINK = re.compile(r'(?s:^```.*?^```)|(?:(?<=\]\()|(?<=src="))(?!\w+:)([^\s#)"]+)', re.M)


def relinked(text, written_in, shown_in):
    """Markdown from one folder, with its links leading to the site's pages from another."""

    def moved(link):
        if not link[1]:
            return link[0]
        target = Path(os.path.normpath(written_in / link[1]))
        return Path(os.path.relpath(SHOWN_AS.get(target, target), shown_in)).as_posix()

    return _LINK.sub(moved, text)


def toctree(entries, caption=""):
    lines = ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), "", *entries]
    return "\n\n" + "\n".join(lines) + "\n```\n"


def front_page():
    text = relinked(README.read_text("utf-8"), README.parent, DOCS)
    for group, links in re.findall(r"^\| (.+?) \| (\[.*)", text.split("\n## Manual\n")[1], re.M):
        pages = re.findall(r"\[(.+?)\]\((.+?)\.md\)", links)
        text += toctree([f"{title} <{page}>" for title, page in pages], group)
    return text


def read_page(app, name, source):
    if name == "index":
        app.env.note_dependency(README)
        source[0] = front_page()
    elif not name.startswith("generated/"):
        source[0] = relinked(source[0], DOCS, DOCS)
    if name == "gallery":
        linked = re.findall(r"\]\((generated/examples/\w+)\.md", source[0])
        source[0] += toctree(dict.fromkeys(linked))


def example_files(script):
    """A script's page and its notebook."""
    notebook, name = jupytext.read(script, fmt="py:percent"), script.stem
    notebook.metadata = {"kernelspec": KERNEL}
    blocks = []
    for number, cell in enumerate(notebook.cells):
        cell.id = str(number)  # it is otherwise random
        blocks.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
    if (DOCS / "gallery" / f"{name}.png").exists():
        blocks.append(f"![The figure that this script draws](../docs/gallery/{name}.png)")
    text = relinked("\n\n".join(blocks), script.parent, GENERATED / "examples")
    title, _, rest = (text if text.startswith("# ") else f"# {name}\n\n{text}").partition("\n")
    offer = (
        f"Download this example as {{download}}`a script </../examples/{name}.py>` or as "
        f"{{download}}`a notebook <{name}.ipynb>`."
    )
    return {
        f"{name}.md": f"{title}\n\n{offer}\n{rest}\n",
        f"{name}.ipynb": jupytext.writes(notebook, fmt="ipynb"),
    }


def write_generated(folder, files):
    """Make a folder hold just these files. Those that are the same keep their dates."""
    folder = GENERATED / folder
    folder.mkdir(parents=True, exist_ok=True)
    for path in list(folder.iterdir()):
        if path.read_text("utf-8") != files.get(path.name):
            path.unlink()
    for name, text in files.items():
        if not (folder / name).exists():
            (folder / name).write_text(text, "utf-8")


def write_pages(app):
    searches = relinked(SEARCHES.read_text("utf-8"), DOCS, GENERATED / "guides")
    write_generated("guides", {SEARCHES.name: searches})
    files = [example_files(script) for script in SCRIPTS]
    write_generated("examples", {name: text for pair in files for name, text in pair.items()})


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", read_page)
    return {"parallel_read_safe": True}
