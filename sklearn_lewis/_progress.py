"""What a solver tells of its passes."""

from dataclasses import dataclass

from ._types import Vector


@dataclass
class Progress:
    """Prints a line per pass, if it has a name. Subclasses may stop the solver."""

    name: str | None = None
    quantity: str = "error bound"
    was_stopped: bool = False

    def begin(self) -> None:
        """Hear that a pass begins, unless one has begun already."""

    def end(self, n_iter: int, bound: float, coef: Vector | None = None) -> bool:
        """Hear that the pass has ended, and return True to stop the solver."""
        if self.name:
            line = f"[{self.name}] pass {n_iter}: {self.quantity} {bound:.1e}"
            print(line, flush=True)
        return self.was_stopped


SILENT = Progress()
