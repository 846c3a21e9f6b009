"""The peer that decodes best: a GRU of 96 units, stopped early on the end of the training part."""

import copy
from collections.abc import Callable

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


def standardiser(train: Recording, device: str) -> Callable[[Recording], Tensor]:
    """Square roots of counts, standardised. A missing one takes the mean."""
    known = torch.tensor(train.counts, device=device).nan_to_num().sqrt()
    mean, scale = known.mean(0), known.std(0) + 0.1
    return lambda r: ((torch.tensor(r.counts, device=device).sqrt() - mean) / scale).nan_to_num()


@torch.enable_grad()
def trained(
    network: Network, known: Tensor, target: Tensor, loss: Callable[[Tensor, Tensor], Tensor]
) -> Network:
    optimiser = torch.optim.AdamW(network.parameters(), 5e-3, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 5e-3, total_steps=STEPS, pct_start=0.1
    )
    least, best, cut = torch.inf, None, int(0.9 * len(known))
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
    return best.requires_grad_(False)


def gru_decoder(
    train: Recording, period: float | None, seed: int, device: str
) -> Callable[[Recording], Decoded]:
    torch.manual_seed(seed)
    space = Space.of(train.state[train.tracked], period).to(device)
    inputs, target = standardiser(train, device), space.embed(space.scaled(train.state))

    def loss(estimate: Tensor, truth: Tensor) -> Tensor:
        return ((estimate - truth).nan_to_num().square().sum(-1) + 0.01).sqrt().mean()

    network = Network(train.counts.shape[1], space.embedded).to(device)
    network = trained(network, inputs(train), target, loss)

    def decode(test: Recording) -> Decoded:
        mean = space.restored(space.unembed(network(inputs(test)[None])[0]))
        return Decoded(torch.tensor(test.times), mean, mean, mean, mean)

    return decode


def gru_rates(train: Recording, test: Recording, hidden: slice, seed: int) -> Tensor:
    """The rates of the `hidden` units, from a GRU on the others that is trained for just those."""
    torch.manual_seed(seed)
    inputs, target = standardiser(train, "cpu"), torch.tensor(train.counts[:, hidden])
    seen = torch.ones(train.counts.shape[1], dtype=torch.bool)
    seen[hidden] = False
    usual = ((target.sum(0) + 0.5) / len(target)).log()

    def loss(drive: Tensor, counts: Tensor) -> Tensor:
        return nn.functional.poisson_nll_loss(drive + usual, counts)

    network = trained(Network(int(seen.sum()), len(usual)), inputs(train)[:, seen], target, loss)
    return (network(inputs(test)[None, :, seen])[0] + usual).exp() / test.dt
