"""Peak memory of the Batch workload as T grows, without gradients. Each run is its own process."""

import subprocess
import sys

import with_torchfilter
import workloads
from worker import peak_megabytes

if len(sys.argv) == 3:
    with_torchfilter.double_well(workloads.double_well(64, int(sys.argv[2])), sys.argv[1], "cpu")()
    print(peak_megabytes())
else:
    print(f"{'path':10}{'T':>7}{'peak MB':>9}{'MB if particles were kept':>27}")
    for variant in ("compiled", "eager"):
        # The first run fills the compile cache, so that the compiler is in none of the peaks.
        for steps in (1, 500, 2000, 8000):
            peak = subprocess.check_output([sys.executable, __file__, variant, str(steps)])
            if steps > 1:
                kept = steps * 64 * workloads.PARTICLES * 8 / 2**20
                print(f"{variant:10}{steps:7}{float(peak):9.0f}{kept:27.0f}", flush=True)
