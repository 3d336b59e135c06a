import pytest

from benchmarks.scoreboard import OURSELVES, Board, record, summary


def first_suite():
    record("QP", "small", "a slow peer", 100)
    record("QP", "small", "a fast peer", 0.5)
    record(OURSELVES, "backward", "forward", 0.1)


def second_suite():
    record("QP", "large", "a slow peer", 8, stopped=True)


@pytest.fixture
def folder(tmp_path):
    Board(tmp_path, "one machine").run("first", first_suite)
    return tmp_path


def test_each_workload_counts_once_against_its_fastest_peer(folder, capsys):
    board = Board(folder, "one machine")
    board.run("second", second_suite)
    assert summary(board.groups()["QP"]) == ["QP", 2, "2.0", "0.50", "small, against a fast peer"]
    board.show()
    printed = capsys.readouterr().out
    assert "| > 8.0 |" in printed and "Kept from earlier runs" in printed
    assert (folder / "scoreboard.png").read_bytes().startswith(b"\x89PNG")


def test_scores_of_another_machine_are_not_mixed_in(folder):
    assert Board(folder, "another machine").groups() == {}
