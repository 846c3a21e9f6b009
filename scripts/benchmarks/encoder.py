"""The three decoders of docs/tutorials/encoder.md, run from that page's code on real recordings."""

import argparse
import re
import time
from pathlib import Path

import torch

from torchfilter.engine import paths
from torchfilter.recordings import read_recording

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorials" / "encoder.md"
DECODERS = "Alone", "LearnedVariance", "LearnedLikelihood"
BIN_WIDTHS = {"m1_reach": 0.05, "linear_track": 0.2}
# The test part is decoded in pieces of so many bins, each after a run-up.
PIECE, RUN_UP = 150, 50
Part = tuple[torch.Tensor, torch.Tensor]


def tutorial() -> dict:
    """What the page defines before its last block, which is its own small run."""
    blocks = re.findall(r"```python\n(.*?)```", TUTORIAL.read_text("utf-8"), flags=re.DOTALL)
    names: dict = {}
    exec("\n".join(blocks[:-1]), names)
    return names


def parts(path: Path, inner: bool) -> list[Part]:
    """Square roots of counts and behaviour, for training and testing, in training's own scales."""
    train, test = read_recording(path, dt=BIN_WIDTHS[path.stem]).split(0.7)
    if inner:
        train, test = train.split(0.75)
    roots = [torch.tensor(x.counts).nan_to_num().sqrt() for x in (train, test)]
    states = [torch.tensor(x.state).float() for x in (train, test)]
    known = states[0][train.tracked]
    activities = [(x - roots[0].mean(0)) / (roots[0].std(0) + 0.1) for x in roots]
    behaviours = [(z - known.mean(0)) / known.std(0) for z in states]
    return list(zip(activities, behaviours, strict=True))


@torch.no_grad()
def scores(decoder: torch.nn.Module, activity: torch.Tensor, behaviour: torch.Tensor) -> list:
    """R², and the mean log-density of the standardised truth."""
    starts = torch.arange(0, len(activity), PIECE)
    bins = starts[:, None] + torch.arange(-RUN_UP, PIECE)
    scored = (bins >= starts[:, None]) & (bins < len(activity))
    bins = bins.clamp(0, len(activity) - 1)
    law = decoder(activity[bins])
    truth = behaviour[bins]
    scored &= truth.isfinite().all(-1)
    unexplained = (law.mean - truth)[scored].square().mean(0) / truth[scored].var(0)
    log_density = law.log_prob(truth.nan_to_num()).sum(-1)[scored].mean()
    return [1 - unexplained.mean().item(), log_density.item()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--decoders", nargs="+", choices=DECODERS, default=DECODERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--inner", action="store_true", help="score the end of the training part")
    parser.add_argument("--compile", action="store_true", help="compile the filters for training")
    options = parser.parse_args()
    page = tutorial()
    for path in options.files:
        (activity, behaviour), test = parts(path, options.inner)
        for name in options.decoders:
            for seed in options.seeds:
                torch.manual_seed(seed)
                decoder = page[name](activity.shape[1], behaviour)
                if options.compile and name != "Alone":
                    decoder.filter.compile()
                start = time.perf_counter()
                page["train"](decoder, activity, behaviour, options.steps)
                seconds = time.perf_counter() - start
                with paths.confined("eager"):
                    r2, log_density = scores(decoder, *test)
                figures = f"R² {r2:.4f}  log-density {log_density:.3f}  {seconds:.0f} s"
                print(f"{path.stem}  {name}  seed {seed}  {figures}", flush=True)


if __name__ == "__main__":
    main()
