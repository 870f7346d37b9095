# type: ignore
"""Stand-ins for Field.sources and Survey.spots, until those are in place."""

from types import SimpleNamespace

import numpy as np

from fehomog.media import coefficient, features

if not hasattr(coefficient.Field("a", 1, 1), "sources"):

    def _sources(field):
        if field.constant:
            return ()
        if getattr(field._function, "__qualname__", "").startswith("Field."):
            rows = field._function.__closure__[0].cell_contents
            return tuple(part for row in rows for entry in row for part in entry.sources)
        return (field._function,)

    coefficient.Field.sources = property(_sources)
    coefficient.Coefficient.fields = property(
        lambda c: dict(zip(c._phases.tolist() if len(c._fields) > 1 else [None], c._fields, strict=True))
    )
if "spots" not in features.Survey.__dataclass_fields__:
    features.Survey.kinks = property(lambda s: tuple(np.empty(0) for _ in s.breaks))
    features.Survey.spots = property(
        lambda s: SimpleNamespace(**{k: np.empty((0, len(s.breaks))) for k in ("low", "high", "width")})
    )
    features.survey_box = lambda fields, lower, upper: features.Survey((np.empty(0),) * len(lower), (), True)
