"""Stand-ins for Field.leaves and Survey.spots, until those are in place."""

# type: ignore
import numpy as np, types
from fehomog.media import coefficient as C, features as F
from fehomog.media.expression import Expression

if not hasattr(C.Field("a", 1, 1), "leaves"):
    C.Field.leaves = property(lambda s: [s])
    C.Field.expression = property(lambda s: s._function if isinstance(s._function, Expression) else None)
    C.Coefficient.fields = property(lambda s: s._fields)
if "spots" not in F.Survey.__dataclass_fields__:
    F.Survey.kinks = property(lambda s: tuple(np.empty(0) for _ in s.breaks))
    F.Survey.spots = property(
        lambda s: types.SimpleNamespace(**{k: np.empty((0, len(s.breaks))) for k in ("low", "high", "width")})
    )
