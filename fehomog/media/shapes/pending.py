# type: ignore
"""Stand-ins for Survey.spots, until those are in place."""

from types import SimpleNamespace

import numpy as np

from fehomog.media import features

if "spots" not in features.Survey.__dataclass_fields__:
    features.Survey.kinks = property(lambda s: tuple(np.empty(0) for _ in s.breaks))
    features.Survey.spots = property(
        lambda s: SimpleNamespace(**{k: np.empty((0, len(s.breaks))) for k in ("low", "high", "width")})
    )
    features.survey_box = lambda fields, lower, upper: features.Survey((np.empty(0),) * len(lower), (), True)
