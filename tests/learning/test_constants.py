"""Each numeric constant of learning and pacing has a comment with its reason. Run this file to list them."""

import ast
import io
import re
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parents[2] / "agent" / "satchel"


class Constant(NamedTuple):
    name: str
    value: str
    has_reason: bool


def constants_in(source: str) -> Iterator[Constant]:
    """A reason is a comment on the constant's own lines or just above them, so one comment cannot cover a block."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = {
        token.start[0]: token.start[1]
        for token in tokens
        if token.type == tokenize.COMMENT and not re.match(r"# (noqa|type:)", token.string)
    }
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value and _has_number(node.value):
            own_lines = range(node.lineno, node.end_lineno + 1)
            has_reason = comments.get(node.lineno - 1) == 0 or any(line in comments for line in own_lines)
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            is_pair = isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple)
            for name, value in zip(target.elts, node.value.elts, strict=True) if is_pair else [(target, node.value)]:
                if ast.unparse(name).isupper():  # a type alias may hold a number too
                    yield Constant(ast.unparse(name), ast.unparse(value), has_reason)


def _has_number(value: ast.expr) -> bool:
    return any(isinstance(node, ast.Constant) and type(node.value) in (int, float) for node in ast.walk(value))


def all_constants() -> list[tuple[Path, Constant]]:
    paths = sorted(path for folder in ("learning", "core/pacing") for path in (SOURCE / folder).rglob("*.py"))
    return [(path.relative_to(SOURCE), each) for path in paths for each in constants_in(path.read_text("utf-8"))]


def test_a_comment_covers_only_its_own_constants():
    source = "# why\nA, B = 1, -2.0\nC = {'x': 3}\nD: int = 4  # why\nE = 5  # noqa\nF = 'text'\nG = True\n"
    found = {constant.name: constant.has_reason for constant in constants_in(source)}
    assert found == {"A": True, "B": True, "C": False, "D": True, "E": False}


def test_every_constant_has_its_reason():
    constants = all_constants()
    assert constants
    bare = [f"{path}: {constant.name}" for path, constant in constants if not constant.has_reason]
    assert not bare, "\n".join(bare)


if __name__ == "__main__":
    for path, (name, value, has_reason) in all_constants():
        print(f"{path}: {name} = {value}{'' if has_reason else '  (no reason)'}")
