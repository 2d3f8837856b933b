"""Running the command in the test's own process."""

import pytest

from ecg_edge.commands.root import main


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    return stopped.value.code, capsys.readouterr()
