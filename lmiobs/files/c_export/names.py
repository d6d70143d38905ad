"""Gives the core's own names a prefix, so that none can clash with a platform's, a user's or another export's."""

import re

# Comments, strings, an #include and numbers are matched too, so that no word inside them passes for a name.
_TOKEN = re.compile(
    r'/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\])*"|\#include[^\n]*|\.?\d[\w.]*|(?P<name>[A-Za-z_]\w*)|[{}()\[\]]', re.DOTALL
)
_DIRECTIVE = re.compile(r"(?m)^[ \t]*#(?:.*\\\n)*.*")
_MACRO = re.compile(r"(?m)^[ \t]*#[ \t]*define[ \t]+(\w+)")
_ENUM = re.compile(r"\benum\b[\w\s]*\{([^}]*)\}")
_OF_THE_LANGUAGE = re.compile(
    r"char|const|double|enum|extern|float|inline|int|long|restrict|short|signed|sizeof|static|struct|typedef|union"
    r"|unsigned|void|volatile|_\w*|\w+_t"
)


def with_private_names(source: str, header: str, prefix: str) -> str:
    """The C `source`, with `prefix` before each name that it defines for the whole file and `header` does not."""
    public = _file_scope_names(header)
    # A matrix such as F or L is local, but platforms and users define macros of such names.
    private = (_file_scope_names(source) | set(re.findall(r"\b[A-Z]\b", source))) - public

    def renamed(token: re.Match[str]) -> str:
        if token["name"] not in private:
            return token[0]
        return (prefix.upper() if token[0].isupper() else prefix) + token[0]

    return _TOKEN.sub(renamed, source)


def _file_scope_names(source: str) -> set[str]:
    """The macros, the constants of enums, and every name outside all brackets: functions, types and tables."""
    code = _TOKEN.sub(lambda token: " " if token[0].startswith(("/", '"')) else token[0], source)
    names = set(_MACRO.findall(code))
    code = re.sub(r"\bextern\s*\{", "", _DIRECTIVE.sub("", code))  # what is left of a header's extern "C"
    for constants in _ENUM.findall(code):
        names.update(re.findall(r"(?:^|,)\s*(\w+)", constants))
    depth = 0
    for token in _TOKEN.finditer(code):
        if token[0] in "{([":
            depth += 1
        elif token[0] in "})]":
            depth -= 1
        elif token["name"] and depth == 0:
            names.add(token[0])
    return {name for name in names if not _OF_THE_LANGUAGE.fullmatch(name)}
