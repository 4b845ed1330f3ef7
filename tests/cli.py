"""Running the command inside the test's own process."""

import json

from click.testing import CliRunner

from miatx.tools.cli import cli


def miatx(*arguments, status=0, input=None):
    result = CliRunner().invoke(cli, list(map(str, arguments)), input, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def miatx_json(*arguments):
    return json.loads(miatx(*arguments, "--json").stdout)
