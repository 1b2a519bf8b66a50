import pytest
from helpers import events

import torchfp as fp


@pytest.mark.parametrize("first", [{}, {"resume_from": 1}])
def test_resuming_a_board_purges_the_abandoned_steps(tmp_path, first):
    for options, steps in ((first, range(1, 9)), ({"resume_from": 5}, range(5, 7))):
        with fp.monitoring.TensorBoard(tmp_path, **options) as board:
            for step in steps:
                board.writer.add_scalar("loss", 1.0, step)
    assert [event.step for event in events(tmp_path).Scalars("loss")] == [1, 2, 3, 4, 5, 6]
