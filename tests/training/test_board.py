from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from torch_dpe.training.board import Board
from torch_dpe.training.config import Config


def test_a_reader_that_is_open_during_a_resume_sees_each_round_once(tmp_path):
    history = [{"round": at, "time": 1.0, "scalars": {"value/estimate": at}, "weights": None} for at in range(3)]
    Board(tmp_path, Config(), history[:2])
    watching = EventAccumulator(str(tmp_path)).Reload()
    Board(tmp_path, Config(), history[:1]).log(history[1])
    Board(tmp_path, Config(), history[:2]).log(history[2])
    for reader in (watching, EventAccumulator(str(tmp_path))):
        assert [event.step for event in reader.Reload().Tensors("value/estimate")] == [0, 1, 2]
