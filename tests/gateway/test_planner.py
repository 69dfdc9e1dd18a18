import sys

from flowroute.config.model import DEFAULT_POLICY, SelectorConfig
from flowroute.gateway.loop import Loop
from flowroute.gateway.planner import Planner, Problem
from flowroute.planning.model import Flow, Uplink


def test_flows_get_uplinks_even_while_the_search_cannot_run(monkeypatch, caplog):
    links = [Uplink("wifi", 5e6, 0.05), Uplink("lte", 5e6, 0.05)]
    flows = [Flow(name, DEFAULT_POLICY, load=4e6) for name in "ab"]
    problem = Problem(links, flows, SelectorConfig("brute-force"))
    seen = []

    def follow(plan):
        seen.append(({choice.primary for choice in plan.choices.values()}, planner.warnings()))
        if len(seen) == 2:
            monkeypatch.undo()
        (planner.request if len(seen) < 3 else loop.stop)()

    # Searches are imported on demand, which fails without a free descriptor or in mid-upgrade.
    monkeypatch.setitem(sys.modules, "flowroute.planning.solver.brute_force", None)
    loop = Loop()
    planner = Planner(loop, lambda: problem, follow)
    planner.request()
    loop.run()
    planner.stop()
    assert [primaries for primaries, _ in seen] == [{"wifi", "lte"}] * 3
    assert [len(warnings) for _, warnings in seen] == [1, 1, 0]
    assert caplog.text.count("Traceback") == 1
