"""A `Command`'s folders, when the process is killed at any moment."""

import os
import shutil
import sys

from jaxenopt.simulators import command


def simulate(root):
    with command._leasing(root) as lease:
        folder = command._fresh_folder(root, 8, f"name\n{lease.name}")
        command._remove_unfinished(root, 8, "name")
        for name in "abc":
            (folder / name).write_text(name)
        command._remove(folder)


def test_resuming_tidies_up_after_a_kill_at_any_moment(tmp_path, monkeypatch):
    (root := tmp_path / "runs").mkdir()
    (root / "8").mkdir()  # The user's own, though it is empty.
    states = {}

    def keep_what_a_kill_would_leave(*_):
        state = frozenset((path, path.stat().st_size) for path in root.rglob("*"))
        if state not in states:
            states[state] = shutil.copytree(root, tmp_path / str(len(states)))

    sys.setprofile(keep_what_a_kill_would_leave)
    try:
        simulate(root)
    finally:
        sys.setprofile(None)
    assert len(states) > 10
    monkeypatch.setattr("psutil.pid_exists", lambda _: False)
    for left in states.values():
        simulate(left)
        assert os.listdir(left) == ["8"] and not os.listdir(left / "8")


def test_a_killed_folder_stays_if_someone_has_worked_in_it_since(tmp_path):
    folder = command._fresh_folder(tmp_path, 8, "name\nan old lease")
    os.utime(folder / command._UNFINISHED, (0, 0))
    (folder / "notes").write_text("mine")
    simulate(tmp_path)
    assert os.listdir(tmp_path) == ["8"] and (folder / "notes").exists()
