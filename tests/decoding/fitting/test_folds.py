from tests.decoding.conftest import TRAIN
from torchfilter.decoding.fitting.folds import FOLDS, Folds, training_set


def test_validation_bins_are_never_trained_on():
    data = Folds(*training_set(TRAIN, None))
    for fold in range(FOLDS):
        bins, truth = data.segments(fold, validation=True)
        scored = bins[truth[..., 0].isfinite()]
        assert len(scored) == len(TRAIN) // 25
        assert data.targets[scored].isnan().all()
        assert all(data.bounds[fold] <= k < data.bounds[fold + 1] for k in scored)
