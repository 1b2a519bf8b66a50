import pytest
from helpers import command


@pytest.fixture
def restore(tmp_path, monkeypatch, capsys):
    """`torchfp restore` with total variation, in an empty folder. It returns what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        found, out, err = command(capsys, "restore", *arguments, "--model", "tv")
        assert found == code, err
        return out + err

    return run
