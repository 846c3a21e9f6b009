"""Cross-validation folds, training through the filter, and the calibration of intervals."""
