"""What MkDocs needs to build the manual from pages that must also read well in the repository."""

import os
import re
import shutil
import tempfile
import tomllib
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_EXAMPLE = re.compile(r"^( *)>>> .*(?:\n.+)*", re.M)
_sources = tempfile.TemporaryDirectory()


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Markdown would take a doctest for a quotation."""
        if obj.docstring:
            text = obj.docstring.value.replace("  # doctest: +SKIP", "")
            obj.docstring.value = _EXAMPLE.sub(r"\1```pycon\n\g<0>\n\1```", text)

    def on_alias(self, *, alias: griffe.Alias, **_: object) -> None:
        """A model's function has its module's name, and in Python it is the function that wins."""
        if alias.path == f"carrierzoo.models.{alias.name}" and alias.is_module:
            alias.target = alias.final_target[alias.name]

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """A result is only returned, so how it is constructed is no part of the interface."""
        if "__init__" in cls.members and cls.docstring and "Args:" not in cls.docstring.value:
            cls.del_member("__init__")


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Lays the folders out as they are installed, since the docstrings are read without importing."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    package = Path(_sources.name, "carrierzoo")
    for folder in project["tool"]["setuptools"]["package-dir"].values():
        shutil.copytree(ROOT / folder, package / folder, dirs_exist_ok=True)
    (package / "__init__.py").touch()
    python = config.plugins["mkdocstrings"].config["handlers"]["python"]
    python["paths"] = [_sources.name]
    python["options"]["extensions"] = [f"{__file__}:Docstrings"]


def _source(page: File) -> Path:
    return ROOT / "README.md" if page.src_uri == "index.md" else DOCS / page.src_uri


def _place(path: Path) -> str:
    """Where a file of the repository stands in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    is_page = path.suffix == ".py" or path.is_dir()
    return f"files/{Path(os.path.relpath(path, ROOT)).as_posix()}" + ".md" * is_page


def _add(path: Path, files: Files, config: MkDocsConfig) -> None:
    """Puts a file or folder from outside docs/ in the site. A missing one then fails as a link."""
    if not path.exists() or files.get_file_from_path(_place(path)):
        return
    if path.is_dir():
        content = f"# {path.name}\n\n"
        for each in sorted(path.glob("*.ipynb")):
            content += f"- [{each.name}]({path.name}/{each.name})\n"
            _add(each, files, config)
    elif path.suffix == ".py":
        content = f"# {path.name}\n\n````python\n{path.read_text(encoding='utf-8')}````\n"
    else:
        content = path.read_bytes()
    hidden = InclusionLevel.NOT_IN_NAV
    files.append(File.generated(config, _place(path), content=content, inclusion=hidden))


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for page in files.documentation_pages():
        for link in _LINK.findall(page.content_string):
            _add((_source(page).parent / link).resolve(), files, config)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Points each link at its file's place in the site."""

    def moved(link: re.Match[str]) -> str:
        place = _place((_source(page.file).parent / link[0]).resolve())
        return Path(os.path.relpath(place, Path(page.file.src_uri).parent)).as_posix()

    return markdown if page.file.src_uri.startswith("files/") else _LINK.sub(moved, markdown)
