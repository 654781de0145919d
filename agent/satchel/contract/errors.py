"""Builds error messages for users. Each names the location, the cause and the fix."""

import shlex
import sys
from collections.abc import Iterable
from difflib import get_close_matches

from pydantic import ValidationError

MAX_LISTED = 12
# The tags of the two branches of a union. Pydantic puts them in a fault's location, where they would only puzzle.
SINGLE, TABLE = "(single)", "(table)"


def install_command(*packages: str) -> str:
    """For an extra's own packages, as the name satchel on the package index is another project's."""
    return shlex.join([sys.executable, "-m", "pip", "install", *packages])


def shown(value: object) -> str:
    """A user's value, short enough for one line."""
    try:
        text = repr(value).replace("\n", " ")
    except (RecursionError, ValueError):  # nested too deeply, or an integer of thousands of digits
        return f"a huge {type(value).__name__}"
    return text if len(text) <= 60 else f"{text[:57]}..."


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """A message for an unknown name. It suggests the closest known name, or else lists the known ones."""
    names = {option.casefold(): option for option in known}
    if closest := get_close_matches(name[:100].casefold(), names, n=1):
        return f"unknown {kind} {shown(name)}; did you mean {names[closest[0]]!r}?"
    listed = ", ".join(list(names.values())[:MAX_LISTED]) + (", ..." if len(names) > MAX_LISTED else "")
    return f"unknown {kind} {shown(name)}; " + (f"the {kind}s are {listed}" if names else "there are none")


def _naming_hint(value: object) -> str:
    if hasattr(value, "to_dict"):
        return "; call its to_dict()"
    return "; put it under a name, such as its resource's" if type(value) in (int, float) else ""


def explain(error: ValidationError) -> list[str]:
    """One `key: cause` line for each fault."""
    lines = []
    for fault in error.errors()[:MAX_LISTED]:
        if fault["type"] == "value_error":
            cause = str(fault["ctx"]["error"])
        elif fault["type"] == "missing":
            cause = "is missing; add it"
        elif fault["type"] in ("model_type", "dict_type"):
            cause = f"should hold names and their values, not {shown(fault['input'])}{_naming_hint(fault['input'])}"
        elif fault["type"] == "too_long":
            cause = f"has {len(fault['input']):,} entries, and the most is {fault['ctx']['max_length']:,}"
        else:
            cause = f"{fault['msg'].removeprefix('Input ')}, not {shown(fault['input'])}"
        location = ".".join(str(part)[:60] for part in fault["loc"] if part not in (SINGLE, TABLE))
        lines.append(f"{location}: {cause}" if location else cause)
    return lines
