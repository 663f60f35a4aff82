import numpy as np

from dsfft.core.report import Progress
from dsfft.views.progress import progress_bar


def test_without_a_terminal_each_round_is_a_plain_line(capsys):
    with progress_bar() as after_round:
        after_round(Progress(1, 0, 10, np.nan))
        after_round(Progress(2, 1, 4000, 0.25))
    out, err = capsys.readouterr()
    assert out == ""
    assert err == "round 1: 0 modes, 10 samples\nround 2: 1 mode, 4,000 samples, residual 0.25\n"
