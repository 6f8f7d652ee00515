"""A worker that dies. Each of these kills itself."""

import csv
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from captures import received, save_npz
from joblib import delayed

from ris_siso.cli import capture_commands
from ris_siso.experiments import workers
from ris_siso.parallel import local_pool


def mortal():
    def work(value, mark=None):  # local, so that it travels to the workers by value
        if value == "always" or (value == "once" and not os.path.exists(mark)):
            if mark:
                Path(mark).touch()
            os._exit(9)
        return value

    return work


def test_one_death_costs_nothing(tmp_path):
    values = [*range(7), "once", *range(7, 20)]
    assert list(local_pool(2, batch_size=1)(delayed(mortal())(value, tmp_path / "mark") for value in values)) == values
    assert (tmp_path / "mark").exists()


def test_a_task_that_always_kills_is_reported_after_all_others(monkeypatch):
    monkeypatch.setattr(workers, "run_task", mortal())
    finished = []
    with pytest.raises(ChildProcessError, match=r"1 of 9 tasks failed.*fewer workers"):
        for outcomes in workers.run_tasks([[0], "always", *([n] for n in range(1, 8))], 2, None):
            finished += outcomes
    assert sorted(finished) == list(range(8))


def test_a_frame_that_kills_costs_one_row(cli, monkeypatch):
    def with_a_fatal_frame(path, n_frames, frames, *options):
        frames = (partial(mortal(), "always") if index == 5 else make for index, make in enumerate(frames))
        return original(path, n_frames, frames, *options)

    original, variables = capture_commands.locate_frames, received()
    monkeypatch.setattr(capture_commands, "locate_frames", with_a_fatal_frame)
    save_npz("c.mat", variables | {"Y": np.stack([variables["Y"]] * 10)})
    rows = cli.without_sizes().locate("--workers", "2", "--csv", "t.csv")
    assert [(row["frame"], row["reliable"]) for row in rows] == [(i, i != 5) for i in range(10)]
    table = list(csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines()))
    assert len(table) == 10 and "--workers" in table[5]["problems"]
