"""MkDocs hooks, which let one Markdown source serve the site, the tests and plain viewers."""

import re

import irsctl

# The tests read the marks after a fence's language, and the site's parser rejects them.
_MARKED_FENCE = re.compile(r"(?m)^( *```\w+) (?:skip|file=(\S+))$")
_DOCSTRINGS = "<!-- The site adds the docstrings here. -->"


def on_page_markdown(markdown: str, **_: object) -> str:
    # The functions first, then the controller, then the other classes.
    names = sorted(irsctl.__all__, key=lambda n: (n != "open", n[0].isupper(), n != "Controller"))
    directives = "".join(f"::: irsctl.{name}\n\n" for name in names)
    markdown = markdown.replace(_DOCSTRINGS, f"## Signatures and docstrings\n\n{directives}")
    return _MARKED_FENCE.sub(_fence_with_title, markdown)


def _fence_with_title(match: re.Match[str]) -> str:
    fence, file_name = match.groups()
    return f'{fence} title="{file_name}"' if file_name else fence
