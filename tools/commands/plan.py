"""``miatx plan``"""

from dataclasses import replace

import click

from miatx.tools.commands import options


@click.command("plan", short_help="Compute what a power budget buys.")
@options.scenario_argument
@click.option(
    "--target-delay",
    type=options.Positive(),
    metavar="SLOTS",
    help="Plan for the least budget that meets this mean delay.",
)
@options.as_json
def command(scenario_path: str, target_delay: float | None, as_json: bool) -> None:
    """The optimum, the baselines, the V chosen and the power guarantee, without simulating."""
    from miatx.controller.scenario_file import load_scenario
    from miatx.tools.planning import least_budget, plan
    from miatx.tools.wording import describe_plan

    scenario = load_scenario(scenario_path)
    if target_delay is not None:
        scenario = replace(scenario, budget=least_budget(scenario, target_delay))
    result = plan(scenario)
    options.show(result.to_json(), describe_plan(result, scenario, target_delay), as_json)
