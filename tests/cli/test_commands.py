import json
import re
import subprocess
import sys

import pytest
from matplotlib import image

from tests.cli.conftest import refused
from torchfilter.cli import config
from torchfilter.cli.main import main


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "absent.npz"], "absent.npz does not exist"),
        (["evaluate", "--device", "tpu"], "--device tpu cannot be used"),
        (["evaluate", "--particles", "0"], "--particles is 0"),
        (["evaluate", "--num-particles", "0"], "--particles is 0"),
        (["evaluate", "--period", "1", "2"], "period is"),
        (["evaluate", "--resume"], "--resume found no checkpoints"),
        (["fit", "absent.npz"], "--out"),
        (["decode", "absent", "absent.npz", "--out", "a.npz"], "absent has no decoder.json"),
        (["evaluate", "--seed", "x"], "--seed"),
        (["evaluate", "--sed", "1"], "--sed"),
        (["run", "double_wel"], "did you mean 'double_well'"),
    ],
)
def test_a_mistake_is_one_line(capsys, tmp_path, arguments, message):
    assert message in refused(capsys, *arguments)
    assert not any(tmp_path.iterdir())


SMALLER = {"steps": 12, "trials": 2, "burn_in": 2, "paths": 50, "points": 61, "sizes": [2, 3]}


@pytest.mark.parametrize("name", config.bundled())
def test_each_bundled_config_runs_without_a_warning(name, tmp_path, capsys):
    text = config.bundled()[name].read_text()
    for key, value in SMALLER.items():
        text = re.sub(rf"(?m)^{key} = .*$", f"{key} = {value}", text)
    (tmp_path / "small.toml").write_text(text.replace("points = 601", "points = 61"))
    assert main(["run", "small.toml", "--json"]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err
    report = json.loads(printed.out)
    assert report["rows"]
    assert all(row.get("failed", 0) == 0 for row in report["rows"])
    assert image.imread(f"{report['out']}/figure.png").std() > 0


OWN_MODEL = """
import torchfilter as tfl

def walk(noise):
    signal, observation = tfl.LinearGaussian(1.0, 1.0), tfl.GaussianObservation(1.0, noise)
    return tfl.StateSpaceModel(tfl.Gaussian([0.0], 1.0), signal, observation)
"""
OWN_CONFIG = """
steps = 50
trials = 100
[[case]]
model = "my_models.py:walk"
parameters = { noise = 2.0 }
filters.exact = { type = "KalmanFilter" }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_can_name_the_user_s_own_model(tmp_path, capsys, encoding):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/my_models.py").write_text(OWN_MODEL)
    (tmp_path / "lab/walk.toml").write_text(OWN_CONFIG, encoding=encoding, newline="\r\n")
    assert main(["run", "lab/walk.toml", "--json"]) == 0
    # The steady-state variance solves P = 2 (P + 1) / (P + 3).
    assert json.loads(capsys.readouterr().out)["rows"][0]["MSE"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "unknown key 'trails'; did you mean 'trials'"),
        ("error =", "eror =", "unknown key 'eror'; did you mean 'error'"),
        ("num_particles", "particles_", "unknown key 'particles_'; did you mean 'num_particles'"),
        ("HMMFilter", "HmmFilter", "did you mean 'HMMFilter'"),
        (
            "HMMFilter",
            "KalmanFilter",
            "this model: AuxiliaryParticleFilter, HMMFilter, ParticleFilter",
        ),
        ('show = "means"', 'show = "mean"', "did you mean 'means'"),
        ("steps = 150", 'steps = "many"', "steps is 'many'; expected an integer"),
        ("steps = 150", "", "lacks the key 'steps'"),
        ("steps = 150", "steps 150", "not valid TOML"),
        ('"binary_channel"', '"nowhere:model"', "cannot import 'nowhere'"),
    ],
)
def test_a_wrong_key_is_named_with_the_nearest_right_one(tmp_path, capsys, old, new, message):
    text = config.bundled()["hmm"].read_text()
    (tmp_path / "wrong.toml").write_text(text.replace(old, new))
    assert message in refused(capsys, "run", "wrong.toml")


def test_importing_the_library_loads_torch_and_numpy_only_and_changes_no_setting():
    script = """
import sys, torch, numpy
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before, loaded = settings(), {name.split(".")[0] for name in sys.modules}
import torchfilter
torchfilter.ParticleFilter
added = {name.split(".")[0] for name in sys.modules} - loaded - sys.stdlib_module_names
print(added, settings() == before)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == "{'torchfilter'} True"


def test_help_does_not_wait_for_torch():
    script = """
import atexit, sys
atexit.register(lambda: print("torch" in sys.modules))
from torchfilter.cli.main import main
main(["fit", "--help"])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--period" in printed
    assert printed.endswith("False\n")


def test_a_bundled_experiment_runs_in_a_process_that_has_loaded_nothing(tmp_path):
    command = [sys.executable, "-m", "torchfilter", "run", "hmm", "--out", tmp_path / "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert list((tmp_path / "out").glob("*.png"))
