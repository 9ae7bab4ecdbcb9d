"""A command's help, with its options in titled sections."""

from typing import Any

from typer.core import TyperCommand

_OWN, _SHARED = "Options", "General"
_GENERAL = "as_json", "setup", "no_setup", "help"


class SectionedCommand(TyperCommand):
    """`with_groups` gives the command's function a section title for each option of a group."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        titles = getattr(self.callback, "sections", {}) | dict.fromkeys(_GENERAL, _SHARED)
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                title = "Arguments" if is_argument else titles.get(parameter.name, _OWN)
                sections.setdefault(title, []).append(record)
        for title in sorted(sections, key=lambda title: title == _SHARED):
            if sections[title]:
                with formatter.section(title):
                    formatter.write_dl(sections[title], col_max=26)
