"""Says how the learner reads features, and where a log's are not those that a policy learned from."""

from collections.abc import Iterator, Sequence

from satchel.contract.errors import shown
from satchel.learning.features.counts import Counts, Path, shortened
from satchel.learning.features.encoder import Encoder
from satchel.learning.features.fields import MAX_CATEGORY_LENGTH, FeatureField, Row
from satchel.learning.features.vocabulary import Reading, build_vocabulary

MAX_NAMED = 5
COMMON_SHARE = 0.2  # a rarer feature may be missing from either sample by chance


def _flattened(fields: Sequence[FeatureField], outer: Path = ()) -> Iterator[tuple[Path, FeatureField]]:
    for field in fields:
        path = (*outer, shortened(field.key))
        if field.number is not None or field.vector or _has_strings(field):
            yield path, field
        yield from _flattened(field.children, path)


def _has_strings(field: FeatureField) -> bool:
    return bool(field.categories) or field.length is not None or field.group is not None


def _width(field: FeatureField) -> int:
    return field.projection.shape[1] if field.projection is not None else field.vector[1] if field.vector else 0


def _kind(field: FeatureField) -> str:
    if field.vector:
        return f"a vector of {_width(field):,}"
    if field.length is not None:
        return "prose"
    return "categories" if _has_strings(field) else "a number"


def _read_in(rows: Sequence[Row]) -> dict[Path, FeatureField]:
    return dict(_flattened(build_vocabulary(rows, Reading.HASHED_WHERE_MANY).fields))


def rich_kinds(rows: Sequence[Row]) -> dict[str, str]:
    """By name: the features that a learner would read as prose or as a vector, given these rows."""
    fields = _read_in(rows).items()
    return {".".join(path): _kind(field) for path, field in fields if field.vector or field.length is not None}


def _listed(noun: str, paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - MAX_NAMED:,} more" if len(paths) > MAX_NAMED else ""
    names = ", ".join(shown(".".join(path)) for path in paths[:MAX_NAMED])
    return f"{noun}{'s' * (len(paths) > 1)} {names}{more}"


def mismatches(encoder: Encoder, rows: Sequence[Row], noun: str) -> Iterator[str]:
    """`rows` are a sample of the log's, and `noun` is what the sentences call their features."""
    learned, logged, counts = dict(_flattened(encoder.fields)), _read_in(rows), Counts(rows)
    seen = {path: len(vectors) for path, vectors in counts.vectors.items()} | counts.numbers
    seen |= {path: strings.total() for path, strings in counts.strings.items()}
    # In a bag of words or of ids, each is a number that most rounds lack. It is enough that the log has some of them.
    flagged = set(encoder.flagged.tolist())
    sparse = {path for path, field in learned.items() if field.only_number and field.number in flagged}
    bags = {path[:-1] for path in sparse if path in seen}
    if lacking := [path for path in learned if path not in seen and not (path in sparse and path[:-1] in bags)]:
        yield f"the policy learned from the {_listed(noun, lacking)}, which the log lacks"
    if new := [path for path in logged if path not in learned and seen[path] >= COMMON_SHARE * len(rows)]:
        yield f"the policy did not learn from the log's {_listed(noun, new)}"
    changed = [path for path in learned if path in logged and not _can_read(learned[path], logged[path])]
    for path in changed[:MAX_NAMED]:
        kinds = _kind(logged[path]), _kind(learned[path])
        yield f"the {_listed(noun, [path])} is {kinds[0]} in the log, and the policy learned it as {kinds[1]}"
    renamed = [
        path
        for path, field in learned.items()
        if path in counts.strings and field.categories and field.number is None and field.length is None
        if field.categories.keys().isdisjoint(text[:MAX_CATEGORY_LENGTH] for text in counts.strings[path])
    ]
    if renamed := [path for path in renamed if path not in changed]:
        yield f"the policy knows none of the log's values of the {_listed(noun, renamed)}"


def _can_read(learned: FeatureField, logged: FeatureField) -> bool:
    if learned.vector or logged.vector:
        return _width(learned) == _width(logged)
    return (_has_strings(learned) and _has_strings(logged)) or None not in (learned.number, logged.number)
