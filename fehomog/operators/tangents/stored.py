"""Planes as plain data, for the file of an effective operator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fehomog.operators.tangents.table import Form, Plane
from fehomog.support import checks
from fehomog.support.plain import plain

_FLAGS = {"convex": True, "linear": False, "first_order": False, "discounted": False}  # as in version 1


def form_record(form: Form) -> dict[str, Any]:
    """The axes of x are counted from 1."""
    return plain(form) | {"slow": [axis + 1 for axis in form.slow]}


def read_form(record: Mapping[str, Any]) -> Form:
    """The inverse of `form_record`."""
    dim = checks.integer("dim", record["dim"], 1, 3)
    slow = tuple(checks.integer("slow", axis, 1, dim) - 1 for axis in record.get("slow", ()))
    flags = {key: bool(record.get(key, default)) for key, default in _FLAGS.items()}
    return Form(dim, bool(record["homogeneous"]), slow=slow, **flags)


def plane_record(form: Form, plane: Plane) -> dict[str, Any]:
    """Only the terms that the operator has are written."""
    entry: dict[str, Any] = {"Q": form.matrices(plane.z), "A": form.matrices(plane.slopes), "h": plane.h}
    if form.first_order:
        p = form.groups[1]
        entry |= {"p": plane.z[p], "u": plane.z[-1], "b": plane.slopes[p], "c": 0.0 - plane.slopes[-1]}
    entry |= {"x": plane.x} if form.slow else {}
    return plain(entry | {"error": np.nan_to_num(plane.error), "gradient_error": plane.slope_error})


def read_plane(form: Form, entry: Mapping[str, Any]) -> Plane:
    """The inverse of `plane_record`."""
    z, slopes = (checks.symmetric(key, entry[key], form.dim).ravel() for key in "QA")
    if form.first_order:
        p, b = (checks.numbers(key, entry[key]).reshape(form.dim) for key in "pb")
        z = np.concatenate([z, p, [checks.number("u", entry["u"])]])
        slopes = np.concatenate([slopes, b, [-checks.number("c", entry["c"])]])
    x = checks.numbers("x", entry["x"]).reshape(len(form.slow)) if form.slow else np.empty(0)
    slope_error = entry.get("gradient_error")
    slope_error = np.nan if slope_error is None else checks.number("gradient_error", slope_error)
    return Plane(
        z, x, slopes, checks.number("h", entry["h"]), checks.number("error", entry["error"]), slope_error
    )
