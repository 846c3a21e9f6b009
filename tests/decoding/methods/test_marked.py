"""The decoder of unsorted spikes, against `MarkedObservation`, sorted units and its promises."""

import copy
import dataclasses
import functools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchfilter as tfl
from tests.decoding.conftest import BRIEF, CLOSED_FORM
from tests.helpers import close, f64, gradients, random_covariance
from torchfilter.decoding import Decoder, FiniteStateDecoder, MarkedDecoder, score
from torchfilter.decoding.methods.marked import mixture, packing
from torchfilter.decoding.methods.marked.evidence import MarkedEvidence
from torchfilter.decoding.methods.marked.sources import Sources
from torchfilter.decoding.methods.marked.trainable import in_hindsight
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence
from torchfilter.models.observations import events
from torchfilter.recordings import Recording, marks, simulate_marks, simulate_place_cells

CELLS = simulate_place_cells(seconds=100, units=16, dt=0.2, seed=1)
WHOLE = dataclasses.replace(simulate_marks(CELLS, electrodes=3), units="abc")
TRAIN, TEST = WHOLE.split(0.8)
HOMES = torch.tensor([0, 0, 0, 1, 2, 2])


@functools.cache
def _fitted():
    return MarkedDecoder().fit(TRAIN, BRIEF)


@pytest.fixture
def decoder():
    return copy.deepcopy(_fitted())


def with_columns(recording, counts, columns, **changes):
    """With other counts, where the spikes of each old column are in one of `columns`."""
    bins, old = marks.owners(recording.counts)
    kept = marks.arrange(recording.marks, bins, np.array(columns)[old], counts)
    return dataclasses.replace(recording, counts=counts, marks=kept, **changes)


def sources_of(weights, means, covs):
    parts = (x.split([3, 1, 2]) for x in (weights, means, covs))
    return Sources.of([mixture.Mixture(w / w.sum(), *law) for w, *law in zip(*parts, strict=True)])


def evidence_for(y, sources, log_rates, evidence):
    spikes = sources(*packing.unpacked(y, 3, 2))
    features, _ = evidence.features(sources.counts(spikes, y[None, :, :3]), None)
    return evidence.score(features, log_rates, spikes, sources)[0], features


def relative(scores):
    return scores - scores[:, :1]


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_without_its_mends_the_evidence_is_the_marked_likelihood(seed):
    torch.manual_seed(seed)
    rates, centres, widths = (torch.rand(6, n).double() + 0.3 for n in (4, 2, 2))
    cells = tfl.MixtureIntensity(rates, centres=3 * centres, width=widths, electrodes=HOMES)
    even = torch.full((4, 4), 0.25).double()
    model = tfl.StateSpaceModel(
        tfl.Categorical(even[0]), tfl.MarkovChain(even), tfl.MarkedObservation(cells)
    )
    y = model.simulate(8)[1]
    y[torch.rand(y.shape) < 0.1] = torch.nan  # Electrodes, marks, and whole events.
    evidence = MarkedEvidence(6, 0.05).double().requires_grad_(False)
    evidence.rates.copy_(rates.mean(1))
    for name, p in evidence.named_parameters():
        p.fill_(-100 if name in ("log_discounts", "log_saturation", "log_excitations") else 0)
    sources = sources_of(rates.mean(1), 3 * centres, torch.diag_embed(widths.square()))
    found, _ = evidence_for(y, sources, rates.T.log(), evidence)
    close(relative(found), relative(tfl.HMMFilter(model)(y, keep="log_probs").log_probs), 1e-8)


def test_marks_that_name_the_unit_give_the_sorted_decoder_s_evidence():
    counts, log_rates = torch.poisson(torch.ones(1, 30, 6).double()), torch.randn(5, 6).double()
    bins, units = map(torch.from_numpy, marks.owners(counts[0].numpy()))
    names = 100 * torch.arange(6.0).double()[:, None].expand(6, 2)
    y = events.pack(events.Events(bins, HOMES[units], names[units]), 30, 3)
    marked, plain = MarkedEvidence(6, 0.1).double(), SpikeEvidence(6, 0.1).double()
    for tensor in marked.parameters():
        tensor.data += 0.3 * torch.randn_like(tensor)
    marked.rates.uniform_(0.5, 2)
    assert not plain.load_state_dict(marked.state_dict(), strict=False).missing_keys
    sources = sources_of(marked.rates, names, torch.eye(2).double().expand(6, 2, 2))
    expected = plain(plain.features(counts, None)[0], log_rates)[0]
    close(relative(evidence_for(y, sources, log_rates, marked)[0]), relative(expected))


def test_shares_are_bayes_rule_on_the_marks_that_are_there():
    rng = np.random.default_rng(0)
    weights, means = rng.random(6), rng.normal(size=(6, 3))
    covs = np.array([random_covariance(rng, 3) for _ in range(6)])
    values, electrodes = rng.normal(size=(20, 3)), rng.integers(3, size=20)
    values[:, 1:][rng.random((20, 2)) < 0.3] = np.nan
    sources = sources_of(f64(weights), f64(means), f64(covs))
    found = sources(torch.zeros(20), torch.tensor(electrodes), f64(values)).shares
    for row, m, electrode in zip(found, values, electrodes, strict=True):
        own, seen = np.flatnonzero(HOMES.numpy() == electrode), ~np.isnan(m)
        laws = [stats.multivariate_normal(means[j, seen], covs[j][seen][:, seen]) for j in own]
        joint = weights[own] * [law.pdf(m[seen]) for law in laws]
        close(row, np.pad(joint / joint.sum(), (0, 3 - len(own))))


def test_sources_survive_artefacts_dead_wires_and_a_change_of_units():
    cells = torch.randint(2, (600,))
    clean = torch.randn(600, 2).double() + 6 * cells[:, None]
    values = torch.cat([clean, torch.zeros(600, 1), torch.full((600, 1), torch.nan)], 1)
    values[:3, 0], values[3:9, 1] = 1e6, torch.nan
    found = []
    for scale in (1.0, 2.0**-20):
        sources = Sources.of([mixture.fit(scale * values, cells, seed=0)])
        found.append(sources(cells, 0 * cells, scale * values).shares)
    close(*found, 1e-6)
    close(found[0][:3, -1], 1.0)
    purity = found[0][9:, :-1].T @ cells[9:].double() / found[0][9:, :-1].sum(0)
    assert (purity * (1 - purity)).max() < 0.02


def test_it_finds_as_many_sources_as_there_are_cells_and_a_rare_one_among_them():
    centres, sizes = f64([[0, 0, 0], [5, 0, 1], [0, 6, 0], [5, 5, 5]]), [2000, 600, 200, 25]
    cells = torch.arange(4).repeat_interleave(torch.tensor(sizes))
    situations = torch.where(torch.rand(len(cells)) < 0.8, cells, torch.randint(4, cells.shape))
    found = mixture.fit(centres[cells] + torch.randn(len(cells), 3), situations, seed=0)
    assert len(found.weights) <= 4 + 2  # The wide one, and at most one to spare.
    distance, nearest = torch.cdist(centres, found.means[:-1]).min(1)
    assert distance.max() < 0.7
    assert found.weights[nearest[-1]] * len(cells) == pytest.approx(25, abs=5)


def test_hindsight_frees_a_cell_s_map_of_its_neighbour_s_field():
    cells = torch.arange(2).repeat(1000)  # Each fires in a situation of its own.
    laws = mixture.Mixture(f64([0.5, 0.5]), f64([[0], [1.5]]), torch.ones(2, 1, 1).double())
    sources, bins = Sources.of([laws]), torch.arange(2000)
    spikes = sources(bins, 0 * bins, 1.5 * cells[:, None] + torch.randn(2000, 1))
    assert spikes.shares[bins, cells].mean() < 0.72
    assert in_hindsight(sources, spikes, cells).shares[bins, cells].mean() > 0.95


def test_a_doubtful_spike_goes_to_the_source_that_has_just_fired():
    laws = mixture.Mixture(f64([0.5, 0.5]), f64([[-9], [9]]), torch.ones(2, 1, 1).double())
    sources, evidence = Sources.of([laws]), MarkedEvidence(2, 0.05).double()
    evidence.rates.fill_(0.1)
    evidence.gains.data.zero_()  # No drift, so that silence says the same for both states.
    log_rates = f64([[0.19, 0.01], [0.01, 0.19]]).log()
    for first, favoured in ((-9, 0), (9, 1)):
        spikes = sources(torch.arange(2), torch.zeros(2).long(), f64([[first], [0]]))
        features, _ = evidence.features(sources.counts(spikes, torch.ones(1, 2, 1)), None)
        second = evidence.score(features, log_rates, spikes, sources)[0, 1]
        assert second[favoured] > second[1 - favoured] + 0.1


def test_the_marks_make_it_far_better_than_the_electrodes_counts(decoder):
    with pytest.warns(UserWarning, match="ignores their marks"):
        blind = FiniteStateDecoder().fit(TRAIN, CLOSED_FORM)
    for smooth in (False, True):
        mine, theirs = (score(TEST.state, d.predict(TEST, smooth=smooth)) for d in (decoder, blind))
        assert mine.mean_error < 0.7 * theirs.mean_error
        assert mine.coverage > 0.7


def test_steps_rows_and_the_layer_all_give_what_predict_does(decoder):
    counts = TEST.counts[:30].copy()
    counts[20:, 1] = np.nan
    part = with_columns(TEST[:30], counts, [0, 1, 2])
    whole, y = decoder.predict(part), decoder.pack(part)
    bins, electrodes = marks.owners(part.counts)
    steps = [decoder.step_spikes(electrodes[bins == k], part.marks[bins == k]) for k in range(20)]
    steps += [decoder.step(row) for row in y[20:]]
    for k in range(1, 5):
        close(torch.stack([step[k] for step in steps]), whole[k], 1e-4)
    close((mean := decoder(torch.stack([y, y.flip(0)])))[0], whole.mean, 1e-4)
    assert 0 < gradients(mean.sum(), decoder).abs().sum() < np.inf
    assert decoder.step_spikes([], []).mean.isfinite().all()


def test_later_spikes_change_no_earlier_estimate(decoder):
    close(decoder.predict(TEST[:25]).mean, decoder.predict(TEST).mean[:25], 1e-5)
    assert decoder.predict(TEST[:0]).mean.shape == (0, 1)


def test_electrodes_are_found_by_id_and_one_that_is_absent_is_missing(decoder):
    counts = TEST.counts.copy()
    counts[:, 1] = np.nan
    other = with_columns(TEST, TEST.counts[:, [1, 2, 0]], [2, 0, 1], units=["new", "c", "a"])
    with pytest.warns(UserWarning, match="units (b are not in the|new are new to the)"):
        found = decoder.predict(other).mean
    close(found, decoder.predict(with_columns(TEST, counts, [0, 1, 2])).mean, 1e-5)


def test_an_electrode_that_goes_dead_counts_as_missing(decoder):
    counts = TEST.counts.copy()
    counts[:, 0] = np.nan
    missing = with_columns(TEST, counts, [0, 1, 2])
    with pytest.warns(UserWarning, match="units a went dead"):
        out = decoder.predict(dataclasses.replace(missing, counts=np.nan_to_num(counts)))
    close(out.mean[-20:], decoder.predict(missing).mean[-20:], 0.02)


def test_it_is_saved_loaded_and_adapted(decoder, tmp_path):
    decoder.save(tmp_path)
    loaded, expected = Decoder.load(tmp_path), decoder.predict(TEST).mean
    close(loaded.predict(TEST).mean, expected, 0)
    close(loaded.double().predict(TEST).mean, expected, 1e-3)
    adapted = loaded.adapt(dataclasses.replace(TRAIN, state=None))
    close(adapted.predict(TEST).mean, expected, 1e-3)


@pytest.mark.slow
def test_trials_an_angle_and_a_silent_electrode():
    turns = simulate_marks(tfl.recordings.simulate_head_direction(120), electrodes=4)
    counts = np.c_[np.zeros(len(turns)), turns.counts]
    turns = with_columns(turns, counts, [1, 2, 3, 4], trials=np.arange(len(turns)) // 100)
    train, test = turns.split(0.8)
    fitted = MarkedDecoder(period=360).fit(train, BRIEF)
    out = fitted.predict(test)
    assert score(test.state, out, 360).median_error < 15
    close(fitted(fitted.pack(test[:100])), out.mean[:100], 1e-3)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("the spikes have no marks", lambda d: MarkedDecoder().fit(CELLS)),
        ("the spikes have no marks", lambda d: d.predict(TEST.counts)),
        (
            "has 3 marks; expected 4",
            lambda d: d.predict(dataclasses.replace(TEST, marks=TEST.marks[:, 1:])),
        ),
        (
            "has 32 marks; expected at most",
            lambda d: d.fit(dataclasses.replace(TRAIN, marks=np.tile(TRAIN.marks, 8))),
        ),
        (r"expected \[spikes, 4\]", lambda d: d.step_spikes([0], [[1.0, 2.0]])),
        (r"electrodes\[0\] is 3", lambda d: d.step_spikes([3], [[1.0] * 4])),
        ("expected 3 counts and then 5 for each", lambda d: d.step([1.0] * 4)),
        ("at least the events listed", lambda d: d.step([0.0] * 8)),
        ("not fitted", lambda d: MarkedDecoder().predict(TEST)),
        (
            "bins of 0.15",
            lambda d: d.predict(Recording([[1] * 3], None, 0.15, marks=np.ones((3, 4)))),
        ),
    ],
)
def test_mistakes_are_named(message, call, decoder):
    with pytest.raises(ValueError, match=message):
        call(decoder)
