"""``miatx receive``"""

import click

from miatx.hal.files import check_output
from miatx.tools.commands import options


@click.command("receive", short_help="Receive a file through a Pluto.")
@click.option(
    "-o", "--output", required=True, metavar="OUT", help="The file; - for standard output."
)
@click.option("--radio", required=True, metavar="URI", help="The Pluto, as ip:HOST or usb:X.Y.Z.")
@click.option("--feedback", required=True, metavar="PORT", help=options.FEEDBACK_HELP)
@options.scenario
@options.log
@options.record
@options.patience
@options.as_json
def command(
    output: str,
    radio: str,
    feedback: str,
    scenario_path: str | None,
    log: str | None,
    record: str | None,
    wait_s: float,
    timeout_s: float,
    as_json: bool,
) -> None:
    """Receive one file from `miatx send`. OUT is touched only once the whole file is verified."""
    from miatx.controller.scenario_file import load_scenario
    from miatx.tools.live import live_view
    from miatx.tools.receiving import receive
    from miatx.tools.wording import describe_reception

    scenario = load_scenario(scenario_path)
    check_output(output, scenario_path)
    check_output(log, output, scenario_path)
    check_output(record, output, scenario_path, log)
    destination = options.destination_of(output, as_json)
    with live_view("Receiving") as progress:
        summary = receive(
            destination,
            radio,
            feedback,
            scenario,
            log=log,
            record=record,
            wait_s=wait_s,
            timeout_s=timeout_s,
            progress=progress,
        )
    options.show(summary.to_json(), describe_reception(summary), as_json, err=output == "-")
