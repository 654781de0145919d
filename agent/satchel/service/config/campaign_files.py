"""The campaign files that a process serves: which there are, whether they have changed, and which can be served."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path

from satchel.contract.campaign.definition import Campaign

_OWN_ROLES = ("journal", "inbox", "history")  # what a campaign reads back from these, it takes for its own

Found = dict[Path, Campaign | str]  # a campaign, or what is wrong with the file


class CampaignFiles:
    def __init__(self, paths: Sequence[Path], load: Callable[[Path], Campaign] = Campaign.load) -> None:
        """Each path is a file, or a folder that stands for its .toml files. `load` raises ValueError."""
        self.paths, self.load = paths, load
        self._folders = {path for path in paths if path.is_dir()}
        self.is_one_file = len(paths) == 1 and not self._folders

    def listed(self, but: Path | None = None) -> list[Path]:
        """Raises OSError for a folder that cannot be read, which must not be taken for an empty one."""
        files: list[Path] = []
        for path in self.paths:
            if path in self._folders:
                files += sorted(each for each in path.iterdir() if _is_campaign_name(each))
            else:
                files.append(path)
        by_target = {each.resolve(): each for each in reversed(files)}
        return [each for target, each in reversed(by_target.items()) if not (but and target == but.resolve())]

    def read(self, but: Path | None = None) -> Found:
        found: Found = {}
        for path in self.listed(but):
            try:
                found[path] = self.load(path)
            except ValueError as error:
                found[path] = str(error)
        return found

    def signature(self, also: Path | None = None) -> object:
        """It differs once a file has been edited, added or removed, even behind a link as in a mounted ConfigMap."""
        stamps = {}
        with suppress(OSError):
            for path in [*self.listed(), *filter(None, [also])]:
                with suppress(OSError):
                    stamps[path] = (stat := path.stat()).st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
        return stamps


def _is_campaign_name(path: Path) -> bool:
    return path.suffix.lower() == ".toml" and not path.name.startswith((".", "#", "~"))  # editors' working copies


def to_serve(found: Found, served: dict[Path, Campaign]) -> tuple[dict[Path, Campaign], dict[Path, str]]:
    """The campaigns to serve, and why each other file is refused. A refused file keeps the campaign that it had."""
    chosen: dict[Path, Campaign] = {}
    refused: dict[Path, str] = {}
    # In a clash the one that is served wins, or else the shorter name, since a stray copy has a longer one.
    for path in sorted(found, key=lambda each: (each not in served, len(each.name))):
        given, old = found[path], served.get(path)
        if isinstance(given, str):
            refused[path] = given
        elif old and old.name != given.name:
            refused[path] = (
                f"{path}: name: cannot change while {old.name!r} is served, as it names the ledger; "
                "to start afresh, add another file or restart"
            )
        elif clash := _clash(given, (served | chosen if old else chosen).items(), path):
            refused[path] = clash
        else:
            old = given
        if old:
            chosen[path] = old
    return {path: chosen[path] for path in found if path in chosen}, refused


def _clash(campaign: Campaign, others: Collection[tuple[Path, Campaign]], path: Path) -> str | None:
    topics = set(map(campaign.topic, _OWN_ROLES))
    for other_path, other in others:
        if other_path != path and other.name == campaign.name:
            return f"{path}: name: {campaign.name!r} is also the name of {other_path}"
        if other_path != path and (shared := topics.intersection(map(other.topic, _OWN_ROLES))):
            return f"{path}: topics: {min(shared)} is also a topic of {other_path}"
    return None
