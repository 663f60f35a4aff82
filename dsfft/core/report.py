"""How a job went: its status, its error and its cost."""

import math
from dataclasses import astuple, dataclass
from typing import Any, Literal, NamedTuple

Status = Literal["exact", "approximate", "incomplete"]


class Progress(NamedTuple):
    """The state after a round. `residual` is the latest estimate, or NaN before there is one."""

    round: int
    modes: int
    samples: int
    residual: float


@dataclass(frozen=True, eq=False)
class Report:
    """How far to trust a result, and what it cost.

    Attributes:
        status: "exact" to the signal's rounding; "approximate" if `k`, `tol` or the noise was
            reached; "incomplete" if the budget ran out, progress stalled or the job has not ended.
        unexplained: the share of the variance about the mean that the fit leaves, 1 − R²; NaN if
            unknown. With several outputs, the mean of their shares.
        residual: the RMS error over the signal's RMS, mean included; NaN before any validation.
        message: why the job stopped and, if it is incomplete, what to change.
        warning: a doubt about the signal that holds whatever the status, or "".
        blind_spot: the largest share of a stored array's chunks that could differ unseen, at 95%
            confidence; NaN for a signal that has no chunks.
        samples, rounds, seconds: points evaluated or entries used, rounds of them, and wall time.
        method: the method that ran.
        noise, standard_error: the standard deviation of one sample's error, and one coefficient's.
        missing: gaps or failed runs that were left out of the fit.
        chunks_read, chunks_total, bytes_read, bytes_total: of a stored array, uncompressed.
        history: (round, modes, samples, residual) after each round.
    """

    status: Status
    residual: float
    samples: int
    rounds: int
    method: str
    noise: float = 0.0
    standard_error: float = 0.0
    missing: int = 0
    chunks_read: int = 0
    chunks_total: int = 0
    bytes_read: int = 0
    bytes_total: int = 0
    seconds: float = 0.0
    message: str = ""
    warning: str = ""
    history: tuple[Progress, ...] = ()
    unexplained: float = math.nan
    blind_spot: float = math.nan

    def __eq__(self, other: object) -> bool:
        """NaN means "unknown" here, and so equals itself."""
        return isinstance(other, Report) and _known(astuple(self)) == _known(astuple(other))

    def __hash__(self) -> int:
        return hash(_known(astuple(self)))

    @property
    def share_read(self) -> float:
        """The share of a stored array's bytes that was read, or 0."""
        return self.bytes_read / self.bytes_total if self.bytes_total else 0.0


def _known(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_known, value))
    return None if value != value else value
