"""Users' names and descriptions as safe C, and the templates that hold the rest."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import jinja2

_TEMPLATE_FOLDERS = "c/templates", "c/operations", "fmi", "runtime/templates"

_RESERVED = frozenset(
    """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile wchar_t while xor xor_eq
    NAN INFINITY NULL EOF BUFSIZ HUGE MAXFLOAT DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS
    DECIMAL_DIG RAND_MAX FILENAME_MAX FOPEN_MAX TMP_MAX L_tmpnam L_ctermid P_tmpdir
    errno stdin stdout stderr math_errhandling signgam linux unix i386 WIN32 complex
    """.split()  # noqa: SIM905
)
_MACRO_FAMILIES = re.compile(
    r"(FP|HUGE|MATH|DBL|FLT|LDBL|SEEK|EXIT)_[A-Z0-9_]*[A-Z0-9]"
    r"|M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_[24]|[12]_PI|2_SQRTPI|SQRT2|SQRT1_2)(l|f\d*x?)?"
)


def identifier(name: str) -> str:
    """The name itself if C and C++ allow it; otherwise the nearest that they do."""
    pieces = []
    for character in unicodedata.normalize("NFKD", name):
        spelled = unicodedata.name(character, "")
        if character.isascii():
            pieces.append(character if character.isalnum() else "_" * (character != "]"))
        elif spelled.startswith("GREEK") and character.isalpha():
            word = spelled.split()[-1].lower().replace("lamda", "lambda")
            pieces.append(word.capitalize() if character.isupper() else word)
        elif not unicodedata.combining(character):
            pieces.append(f"u{ord(character):04x}")
    text = "".join(pieces)
    text = text if text[:1].isalpha() else f"v{text}"
    return f"{text}_" if text in _RESERVED or _MACRO_FAMILIES.fullmatch(text) else text


def identifiers(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """A distinct identifier for each name. Names that are already valid keep their spelling."""
    used, chosen = set(taken), {}
    for name in sorted(names, key=lambda name: identifier(name) != name):
        candidate = identifier(name)
        while candidate in used:
            candidate += "_"
        used.add(candidate)
        chosen[name] = candidate
    return chosen


def comment(text: object) -> str:
    """Text that cannot end a comment, open another, form a trigraph or continue a line."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line).replace("\\", "\u2216")


def string_literal(text: str) -> str:
    plain = (
        chr(b) if (chr(b).isalnum() and b < 128) or chr(b) in " _.:[]" else f"\\{b:03o}"
        for b in text.encode(errors="replace")
    )
    return f'"{"".join(plain)}"'


def literal(value: float, real: str = "double") -> str:
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    if real == "double":
        return repr(float(value))
    if abs(value) > 3.4028234e38:
        return literal(math.copysign(math.inf, value))
    return f"{float(value) if abs(value) >= 1.5e-45 else 0.0!r}f"


@functools.cache
def _environment() -> jinja2.Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(
            [Path(__file__).parents[1] / name for name in _TEMPLATE_FOLDERS]
        ),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "comment": comment,
        "literal": literal,
        "wrapped": lambda text, pattern: pattern % text,
    }
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)
