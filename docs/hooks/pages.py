"""A MkDocs hook that lets the same Markdown serve on a git host and in the site.

Links are written for the repository's layout. The README, CONTRIBUTING.md and any other file
outside docs/ that a page links to become pages of the site, and the links are turned to them.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
#: From the repository's path to the site's, and back.
MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
SOURCES = {page: source for source, page in MOVED.items()}
FENCE = re.compile(r"(^```.*?^```$)", re.M | re.S)
#: The path of a relative link or image, without its anchor.
LINK = re.compile(r'(?:(?<=\]\()|(?<=<img src="))(?![a-z]+:|/)[^)#"\s]+')


def on_files(files: Files, config: Any) -> Files:
    for source, page in MOVED.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    linked = {
        _target(file.src_uri, link)
        for file in files.documentation_pages()
        for link in LINK.findall(FENCE.sub("", file.content_string))
    }
    for path in sorted(linked - set(MOVED)):
        if not path.startswith(("docs/", "../")) and (ROOT / path).is_file():
            language = "python" if path.endswith(".py") else "text"
            text = f"# {path}\n\n````{language}\n{(ROOT / path).read_text('utf-8')}````\n"
            unlisted = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _in_site(path), content=text, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    here = page.file.src_uri

    def turned(link: re.Match[str]) -> str:
        return posixpath.relpath(_in_site(_target(here, link[0])), posixpath.dirname(here) or ".")

    parts = FENCE.split(markdown)
    for i in range(0, len(parts), 2):
        # Git hosts nest a list at two or three spaces, and Python-Markdown only at four.
        parts[i] = re.sub(r"^ {2,3}(?=- )", "    ", LINK.sub(turned, parts[i]), flags=re.M)
    return "".join(parts)


def _target(page: str, link: str) -> str:
    """The path in the repository that a page's link leads to."""
    folder = posixpath.dirname(SOURCES.get(page, f"docs/{page}"))
    return posixpath.normpath(posixpath.join(folder, link))


def _in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return MOVED.get(path, f"{path}.md")
