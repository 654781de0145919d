"""Names the build that made a decision, so that a replay can tell a change of code from a change of campaign."""

import hashlib
from functools import cache
from pathlib import Path

_DECIDING_PACKAGES = ("contract", "core", "learning")


@cache
def this_build() -> str:
    """A hash of the deciding code. The release's number would stay the same while that code is worked on."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for package in _DECIDING_PACKAGES:
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
