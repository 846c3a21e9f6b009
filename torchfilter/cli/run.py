"""`torchfilter run`: an experiment from a config."""

import torch

from torchfilter.cli import common, config
from torchfilter.cli.arguments import Run
from torchfilter.cli.experiments import densities, dimension, filtering, gains, importance
from torchfilter.cli.experiments.base import Context, Row
from torchfilter.decoding.writing import whole_file
from torchfilter.engine import paths

_KINDS = {
    "filtering": filtering,
    "importance": importance,
    "densities": densities,
    "dimension": dimension,
    "gains": gains,
}


def run(options: Run) -> None:
    device = common.choose_device(options)
    path = config.locate(options.config)
    table = config.read_toml(path)
    if "kind" not in table:
        config.require_keys(table, ["kind", *filtering.Config.__annotations__], path.name)
    kind = table.pop("kind", "filtering")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"{path.name}: kind is {kind!r}; {config.nearest(kind, _KINDS)}")
    settings = config.parse(_KINDS[kind].Config, table, path.name)
    common.require_free(options.out, options.overwrite)
    torch.manual_seed(options.seed)
    with torch.no_grad(), paths.recorded() as taken:
        rows, figure = _KINDS[kind].run(settings, Context(options, device, path.parent))
    folder = common.results_folder(options.out, path.stem)
    with whole_file(folder / "figure.png") as partial:
        figure.savefig(partial)
    report = {"config": path.stem, "seed": options.seed, "out": str(folder), "rows": rows}
    report["path"] = common.name_paths(taken)
    common.save_report(report, folder)
    if taken and "path" not in rows[0]:
        ran = f"path: {report['path']}\n"
    else:
        ran = ""
    text = f"{_tabulate(rows)}\n{ran}results: {folder} (figure.png, scores.json)"
    print(common.to_json(report) if options.json else text)


def _tabulate(rows: list[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))

    def cell(value: object) -> str:
        if value is None:
            return "-"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [names, *([cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
