"""The fields of a result: piecewise polynomials on this rank's cells, and Functions made from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from fehomog.geometry.piecewise import Cells, Piecewise
from fehomog.support.errors import FehomogError
from fehomog.support.parallel import require_all
from fehomog.support.sharing import alone

type Function = Any  # of DOLFINx, which need not be installed
type Maker = Callable[[], Piecewise]


class Fields(Mapping[str, Function]):
    """DOLFINx Functions by name. Under MPI the first use of each, in any form, is collective.

    The arrays behind them are computed or read on first use, by `mesh` and the `makers`. The Functions
    live on the mesh that `host` gives, or else on one that is made from the cells.
    """

    def __init__(self, comm: Any, mesh: Callable[[], Cells], makers: Mapping[str, Maker], host: Any = None):
        self._comm, self._read_mesh, self._makers, self._host = comm, mesh, makers, host
        self._pieces: dict[str, Piecewise | FehomogError | None] = dict.fromkeys(makers)
        self._functions: dict[str, Function] = {}

    @cached_property
    def mesh(self) -> Cells:
        """This rank's cells, without fields."""
        return self._read_mesh()

    def piece(self, name: str, keep: bool = True) -> Piecewise:
        """A field on this rank's cells."""
        piece = self._pieces[name] or self._makers[name]()
        if isinstance(piece, FehomogError):
            raise piece
        if keep:
            self._pieces[name] = piece
        return piece

    def cells(self, names: Iterable[str]) -> Cells:
        """This rank's cells, with these fields."""
        return replace(self.mesh, fields={name: self.piece(name) for name in names})

    def __getitem__(self, name: str) -> Function:
        if name not in self._functions:
            if self._host and name in (
                "corrector",
                "measure",
                "policy",
                "u",
            ):  # small results have them ready
                require_all(self._comm, f"the first use of the field {name!r}")
            piece = self.piece(name, keep=False)
            from fehomog.results.functions import host_of

            host = self._host() if self._host else host_of(self.mesh, self._comm)
            self._functions[name] = host.function(name, piece)
        return self._functions[name]

    def __contains__(self, name: object) -> bool:
        return name in self._pieces

    def __iter__(self) -> Iterator[str]:
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def __repr__(self) -> str:
        return f"Fields({', '.join(self)})"

    def prepare(self, *names: str) -> None:
        """Make these Functions now, so that one rank alone may then read them."""
        for name in names:
            self[name]

    def _compute(self) -> dict[str, Any]:
        """All the arrays. A solve that failed may lack a field, whose error then takes its place."""
        for name in self:
            try:
                self.piece(name)
            except FehomogError as error:
                self._pieces[name] = type(error)(str(error))  # without the traceback, which holds the solver
        return {"mesh": self.mesh, "_pieces": self._pieces, "_makers": {}, "_read_mesh": None, "_host": None}

    def settle(self) -> None:
        """Compute all the arrays, and let go of the solver and of the Functions on its mesh. Collective."""
        vars(self).update(self._compute(), _functions={})

    def __getstate__(self) -> dict[str, Any]:
        if self._comm.size > 1:
            raise FehomogError(
                f"this result cannot be pickled, since its fields are spread over {self._comm.size} ranks;"
                " save it, and pickle what load(directory, comm=MPI.COMM_SELF) returns"
            )
        return self._compute()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _comm=alone(), _functions={})
