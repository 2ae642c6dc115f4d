"""MkDocs hooks that let one set of pages serve both the repository and the site."""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")


def on_config(config: MkDocsConfig) -> None:
    """A page that the navigation does not list is one more guide."""
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    listed = [page for pages in sections.values() for page in pages]
    sections["Guides"] += sorted(page.name for page in (ROOT / "docs").glob("*.md") if page.name not in listed)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """The README is the first page, and whatever a page links to outside docs/ gets a page that shows it."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text("utf-8")))
    for page in files.documentation_pages():
        for target in LINK.findall(page.content_string):
            path = _in_repository(page, target)
            if not path.startswith("docs/") and _on_site(path) not in files.src_uris and (ROOT / path).exists():
                files.append(File.generated(config, _on_site(path), content=f"# `{path}`\n\n{_shown(ROOT / path)}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links at the site's pages, and render only those members of a class that api.md promises."""
    if page.file.src_uri.startswith("repository/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    markdown = LINK.sub(lambda link: posixpath.relpath(_on_site(_in_repository(page.file, link[0])), folder), markdown)
    promises = (ROOT / "docs" / "api.md").read_text("utf-8").split("## Promised members")[1]
    for name, cell in re.findall(r"^\| `(\w+)` \|(.*)\|$", promises, re.MULTILINE):
        entry, members = f"::: pci_jax.{name}\n", re.findall(r"`(\w+)`", cell)
        markdown = markdown.replace(entry, f"{entry}    options:\n      members: {members}\n")
    return markdown


def _in_repository(page: File, target: str) -> str:
    folder = "" if page.src_uri == "index.md" else posixpath.dirname(f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(folder, target))


def _on_site(path: str) -> str:
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path.lstrip('.')}.md"


def _shown(path: Path) -> str:
    """A file, or the files of a folder, as Markdown."""
    if path.is_dir():
        return "\n\n".join(f"## `{each.name}`\n\n{_shown(each)}" for each in sorted(path.iterdir()) if each.is_file())
    text = path.read_text("utf-8")
    if path.suffix != ".ipynb":
        return f"````{'python' if path.suffix == '.py' else 'text'}\n{text}\n````"
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
    return "\n\n".join(f"```python\n{text}\n```" if kind == "code" else _unlinked(text) for kind, text in cells)


def _unlinked(markdown: str) -> str:
    return re.sub(r"\[([^]]*)\]\((?!https?:)[^)]*\)", r"\1", markdown)
