"""What a solver tells of its passes, and a sampled fit of its samples."""

import math
from dataclasses import dataclass

from ._types import Vector


@dataclass
class Progress:
    """Prints a line per pass, if it has a name. Subclasses may stop the solver."""

    name: str | None = None
    quantity: str = "error bound"
    was_stopped: bool = False
    n_fits: int = 0
    wants_fits: bool = False  # Whether `end` has a use for the coefficients.
    _new_solver: str = ""  # The name of a solver that has not yet ended a pass.

    def start_solver(self, name: str) -> None:
        """Hear which solver makes the next passes."""
        self._new_solver = name

    def begin(self) -> None:
        """Hear that a pass begins, unless one has begun already."""

    def end(self, n_iter: int, bound: float, coef: Vector | None = None) -> bool:
        """Hear that the pass has ended, and return True to stop the solver."""
        if self.name:
            line = f"[{self.name}] pass {n_iter}: {self.quantity} {bound:.1e}"
            print(
                line + f", by {self._new_solver}" * bool(self._new_solver), flush=True
            )
            self._new_solver = ""
        return self.was_stopped

    def report_fit(self, n_rows: int, excess: float) -> None:
        """Hear that a sample has been fitted, and of its estimated excess loss."""
        if self.name:
            self.n_fits += 1
            found = "unknown" if math.isnan(excess) else f"{excess:.1e}"
            line = f"fit {self.n_fits}: {n_rows:,} rows, estimated excess {found}"
            print(f"[{self.name}] {line}", flush=True)


SILENT = Progress()
