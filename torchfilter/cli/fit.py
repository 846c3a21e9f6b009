"""`torchfilter fit`: train on a whole recording, and save the decoder."""

from torchfilter.cli import common, learning
from torchfilter.cli.arguments import Fit
from torchfilter.decoding import storage


def fit(options: Fit) -> None:
    device = common.choose_device(options)
    decoder, training = learning.prepare(options)
    recording = learning.read(options.recording, options)
    if learning.train(decoder, recording, training, options, device, "") is None:
        return
    decoder.save(options.out, overwrite=options.overwrite or options.resume)
    learning.forget_checkpoints(options.out)
    facts, lines = learning.describe(decoder)
    size = (
        f"{recording.counts.shape[1]} units, {recording.tracked.sum()} bins of {recording.dt:g} s"
    )
    common.announce(
        options,
        {
            "recording": options.recording.stem,
            **facts,
            "seed": options.seed,
            "out": str(options.out),
        },
        {
            "recording": f"{options.recording.stem}: {size}",
            **lines,
            "saved": str(options.out / storage.DESCRIPTION),
        },
    )
