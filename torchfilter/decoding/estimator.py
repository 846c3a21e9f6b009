"""What scikit-learn asks of a regressor, so that a decoder works in `cross_val_score`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.fitting.training import Training
from torchfilter.decoding.parts import DecoderParts
from torchfilter.decoding.scores import score
from torchfilter.ops import arrays
from torchfilter.ops.arrays import Values
from torchfilter.recordings import Recording

if TYPE_CHECKING:
    from sklearn.utils import Tags

_USUAL_BIN = 0.05  # In seconds, as in `read_recording`.


def read_fit(
    first: Recording | Sequence[Recording] | Values,
    second: Training | Values | None,
    dt: float | None,
) -> tuple[Sequence[Recording], Training | None]:
    """The arguments of `fit`: recordings and settings, or counts and behaviour."""
    has_settings = second is None or isinstance(second, Training)
    if isinstance(first, Recording):
        first = [first]
    if isinstance(first, list | tuple) and any(isinstance(x, Recording) for x in first):
        if dt is not None or not has_settings:
            raise ValueError(
                "fit got a Recording, which has its own behaviour and dt; expected only a Training "
                "beside it"
            )
        return first, second  # type: ignore[return-value]
    if has_settings:
        raise ValueError(
            f"recording is a {type(first).__name__}; expected a Recording, or counts and then "
            "behaviour"
        )
    return [Recording(first, second, _USUAL_BIN if dt is None else dt)], None  # type: ignore[arg-type]


class Estimator(DecoderParts):
    """scikit-learn is imported only by the method that it calls itself."""

    _estimator_type = "regressor"  # Its releases before 1.6 read this in place of the tags.

    def predict(self, recording: Recording | Values) -> Decoded:
        raise NotImplementedError

    def score(self, counts: Values, state: Values) -> float:
        """The R² of the causal estimate of the behaviour `state` `[T, D]` from `counts`."""
        truth = arrays.as_array("state", state, missing=True)
        decoded = self.predict(counts)
        return score(np.reshape(truth, (len(truth), -1)), decoded, self.options["period"]).r2

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.options)

    def set_params(self, **options: object) -> Self:
        """Any fit is dropped, since it was made with the former options."""
        unknown = options.keys() - self.options.keys()
        if unknown:
            raise ValueError(f"{min(unknown)} is no option; expected {', '.join(self.options)}")
        fresh = type(self)(**{**self.options, **options}).to(self.anchor)
        vars(self).clear()
        vars(self).update(vars(fresh))
        return self

    def __sklearn_clone__(self) -> Self:
        clone = type(self)(**self.options).to(self.anchor)
        clone.detect_faults = self.detect_faults
        return clone

    def __sklearn_is_fitted__(self) -> bool:
        return self._sizes is not None

    def __sklearn_tags__(self) -> "Tags":
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(allow_nan=True),
        )
