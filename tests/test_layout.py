import re
from pathlib import Path

FOLDERS = [
    "compilation",
    "linalg",
    "instrument",
    "projection",
    "streams",
    "terms",
    "noise",
    "sources",
    "posterior",
    "ranging",
    "glitches",
]
FOLDERS += ["samplers", "blocks", "fit", "products", "simulation", "io", "report", "cli"]
PACKAGE = Path(__file__).parents[1] / "pci_jax"


def test_imports_point_one_way():
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for rank, folder in enumerate(FOLDERS)
        for path in (PACKAGE / folder).rglob("*.py")
        for other in re.findall(r"(?:from|import) pci_jax\.(\w+)", path.read_text("utf-8"))
        if other in FOLDERS[rank + 1 :]
    ]
    assert wrong == []
