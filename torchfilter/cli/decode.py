"""`torchfilter decode`: a saved decoder on a recording's spikes."""

import numpy as np
from tqdm import tqdm

from torchfilter.cli import common, learning
from torchfilter.cli.arguments import Decode
from torchfilter.decoding import Decoder
from torchfilter.decoding.writing import whole_file
from torchfilter.engine import paths
from torchfilter.recordings.binning import same_width

_FIELDS = ("times", "mean", "median", "lower", "upper")


def decode(options: Decode) -> None:
    device, out = common.choose_device(options), options.out
    if out.suffix.lower() != ".npz" or out.is_dir():
        raise ValueError(f"--out is {out}; expected the name of a .npz file")
    if out.exists() and options.recording.exists() and out.samefile(options.recording):
        raise ValueError(f"--out is the recording itself, {out}; name another file")
    if out.exists() and not options.overwrite:
        raise ValueError(f"--out {out} exists; name a new file, or add --overwrite")
    decoder = Decoder.load(options.decoder).to(device)
    if options.bin_width is not None and not same_width(options.bin_width, decoder.dt):
        raise ValueError(
            f"--bin-width is {options.bin_width:g}; expected {decoder.dt:g}, the decoder's"
        )
    decoder.seed = options.seed
    recording = learning.read_spikes(options.recording, options, behaviour=False, dt=decoder.dt)
    learning.speed_up(decoder, len(recording), options)
    bar = tqdm(total=len(recording), desc="decoding", unit="bin", delay=1, mininterval=1)
    with bar, paths.recorded() as taken:
        decoded = decoder.predict(recording, smooth=options.smooth, progress=bar.update).numpy()
    out.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(out) as partial, partial.open("wb") as stream:
        np.savez(stream, **{name: getattr(decoded, name) for name in _FIELDS})
    manner = "smoothed" if options.smooth else "causal"
    path, size = common.name_paths(taken), f"{len(recording)} bins of {decoder.dt:g} s, {manner}"
    report = {"bins": len(recording), "smooth": options.smooth, "path": path, "out": str(out)}
    common.announce(options, report, {"decoded": size, "path": path, "saved": str(out)})
