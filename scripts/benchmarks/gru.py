"""The peer that decodes best: a GRU of 96 units, stopped early on the end of the training part."""

import copy

import torch
from torch import Tensor, nn

from torchfilter.decoding import Decoded
from torchfilter.decoding.space import Space
from torchfilter.recordings import Recording

HIDDEN, WINDOW, RUN_UP, BATCH, STEPS = 96, 100, 20, 32, 600


class Network(nn.Module):
    def __init__(self, units: int, outputs: int) -> None:
        super().__init__()
        self.dropout, self.head = nn.Dropout(0.2), nn.Linear(HIDDEN, outputs)
        self.gru = nn.GRU(units, HIDDEN, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.dropout(self.gru(self.dropout(x))[0]))


def gru_baseline(
    train: Recording, test: Recording, period: float | None, seed: int, device: str
) -> Decoded:
    torch.manual_seed(seed)
    space = Space.of(train.state[train.tracked], period).to(device)
    known, later = (
        torch.tensor(r.counts, device=device).nan_to_num().sqrt() for r in (train, test)
    )
    known, later = ((x - known.mean(0)) / (known.std(0) + 0.1) for x in (known, later))
    target, cut = space.embed(space.scaled(train.state)), int(0.9 * len(train))
    network = Network(known.shape[1], space.embedded).to(device)
    optimiser = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 5e-3, total_steps=STEPS, pct_start=0.1
    )

    def loss(estimate: Tensor, truth: Tensor) -> Tensor:
        return ((estimate - truth).nan_to_num().square().sum(-1) + 0.01).sqrt().mean()

    least, best = torch.inf, None
    for step in range(1, STEPS + 1):
        bins = torch.randint(cut - WINDOW, (BATCH, 1)) + torch.arange(WINDOW)
        optimiser.zero_grad()
        loss(network.train()(known[bins])[:, RUN_UP:], target[bins[:, RUN_UP:]]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if step % 50 == 0:
            with torch.no_grad():
                found = loss(network.eval()(known[None, cut:])[0], target[cut:]).item()
            if found < least:
                least, best = found, copy.deepcopy(network)
    with torch.no_grad():
        mean = space.restored(space.unembed(best(later[None])[0]))
    return Decoded(torch.tensor(test.times), mean, mean, mean, mean)
