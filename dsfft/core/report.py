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
    """
    Attributes:
        status: "exact", "approximate" or "incomplete".
        residual: relative RMS error on fresh points; NaN if the job ended before any check.
        samples: points evaluated or entries used, checks included.
        rounds: rounds of sampling.
        method: the method that ran.
        noise: standard deviation of one sample's error, given or estimated.
        standard_error: standard error of one coefficient.
        missing: sampled entries that were gaps, and so left out of the fit.
        chunks_read, chunks_total: chunks fetched, and chunks in the stored array (else 0).
        bytes_read, bytes_total: the same in uncompressed bytes.
        seconds: wall time of the call that made the result.
        message: why the job stopped and, if it is incomplete, what to change.
        warning: a doubt about the signal that holds whatever the status, or "".
        history: the state after each round.
        unexplained: the share of the variance about the mean that the fit leaves, 1 − R², on
            fresh points; NaN if unknown. With several outputs, the mean of their shares.
        blind_spot: the largest share of a stored array's chunks that could differ unseen, at 95%
            confidence; 0 if every chunk was read, and NaN for a signal that has no chunks.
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
        """The fraction of a stored array's bytes that was read; 0 for other signals."""
        return self.bytes_read / self.bytes_total if self.bytes_total else 0.0


def _known(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_known, value))
    return None if value != value else value
