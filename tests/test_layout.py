import re
from pathlib import Path

import pytest

LAYERS = ["ops", "models", "filters", "recordings", "decoding", "cli"]
SOURCE = Path(__file__).parents[1] / "torchfilter"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = [layer] if layer == "recordings" else LAYERS[: LAYERS.index(layer) + 1]
    text = "".join(path.read_text(encoding="utf-8") for path in (SOURCE / layer).rglob("*.py"))
    assert layer in (used := set(re.findall(r"(?:from|import) torchfilter\.(\w+)", text)))
    assert used <= set(allowed)
