"""The time of `Agent.decide` for one context, beside that of another revision."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.serving.shop import KINDS, Shop

LAST_RELEASE = "4e8b87a"
TURNS, CALLS = 25, 60
ROOT = Path(__file__).parents[2]


def answer() -> None:
    """For each kind that is read, print the median time of some calls."""
    shops: dict[str, Shop] = {}
    for kind in map(str.strip, sys.stdin):
        shop = shops[kind] = shops.get(kind) or Shop(kind)
        print(np.median([shop.play(1)[0] for _ in range(CALLS)]), flush=True)


def _started(package: Path) -> subprocess.Popen[str]:
    settings = os.environ | {"PYTHONPATH": str(package)}
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-m", __name__], cwd=ROOT, env=settings, stdin=pipe, stdout=pipe, text=True
    )


def _asked(side: subprocess.Popen[str], kind: str) -> float:
    assert side.stdin
    assert side.stdout
    print(kind, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def main(revision: str) -> None:
    archive = subprocess.run(["git", "archive", revision, "agent"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    print(f"One context: µs a call, and its ratio to {revision} with the quartiles of {TURNS} turns")
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        with _started(ROOT / "agent") as own, _started(Path(folder, "agent")) as other:
            for kind, label in KINDS.items():
                now, then = np.array([(_asked(own, kind), _asked(other, kind)) for _ in range(TURNS)]).T
                low, ratio, high = np.quantile(now / then, [0.25, 0.5, 0.75])
                print(f"{label:44} {1e6 * np.median(now):4.0f}  {ratio:.2f} ({low:.2f} to {high:.2f})", flush=True)


if __name__ == "__main__":
    answer()
