import pytest

from maim_torch.runs.files import replacing
from maim_torch.runs.folder import run_folder
from maim_torch.runs.setting import Setting


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "a") as partial:
        partial.write_text("new") / 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def enter(folder, setting, command="train"):
    with run_folder(folder, command, setting):
        pass


def test_folders_of_others_are_refused(tmp_path):
    (tmp_path / "h.csv").write_text("first")
    setting = Setting(channels=str(tmp_path / "h.csv"))
    with pytest.raises(ValueError, match="holds other files"):
        enter(tmp_path, setting)
    with run_folder(tmp_path / "run", "train", setting), pytest.raises(ValueError, match="in use"):
        enter(tmp_path / "run", setting)
    with pytest.raises(ValueError, match="its command is train"):
        enter(tmp_path / "run", setting, "benchmark")
    (tmp_path / "h.csv").write_text("second")
    with pytest.raises(ValueError, match="different run: its inputs"):
        enter(tmp_path / "run", setting)
