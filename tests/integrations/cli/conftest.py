from types import SimpleNamespace

import pytest

from crm_xp._integrations.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        returned, (out, err) = main([*command.split(), *more]), capsys.readouterr()
        assert returned == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def refused(run):
    """The one line with which a command is refused."""

    def refused(command, *more):
        printed = run(command, *more, status=2)
        (line,) = printed.err.splitlines()
        assert line.startswith("error: ")
        assert not printed.out
        return line

    return refused
