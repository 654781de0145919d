from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_source_folder_is_crowded():
    folders = {path.parent for top in ("agent", "benchmarks") for path in (ROOT / top).rglob("*.py")}
    sizes = {str(folder.relative_to(ROOT)): len(list(folder.glob("*.py"))) for folder in folders}
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}
