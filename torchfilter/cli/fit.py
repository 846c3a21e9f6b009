"""`torchfilter fit`: train on a whole recording, and save the decoder."""

from torchfilter.cli import common, learning
from torchfilter.cli.arguments import Fit
from torchfilter.decoding import storage


def fit(options: Fit) -> None:
    device = common.choose_device(options)
    decoder, training = learning.prepare(options)
    recording = learning.read(options.recording, options, not decoder.unlabelled)
    decoder = learning.suited(decoder, recording)
    trained = learning.train(decoder, recording, training, options, device, "", recording)
    if trained is None:
        return
    decoder.read_with = learning.named_signal(options)
    decoder.save(options.out, overwrite=options.overwrite or options.resume)
    learning.forget_checkpoints(options.out)
    facts, lines = learning.describe(decoder, trained)
    name = options.recording.stem
    units = recording.counts.shape[1]
    if decoder.unlabelled:
        bins = len(recording)
    else:
        bins = recording.tracked.sum()
    kind = f"{recording.kind}s"
    size = f"{name}: {units} {kind}, {bins} bins of {recording.dt:g} s"
    report = {"recording": name, **facts, "seed": options.seed, "out": str(options.out)}
    saved = str(options.out / storage.DESCRIPTION)
    common.announce(options, report, {"recording": size, **lines, "saved": saved})
