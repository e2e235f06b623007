"""Four grids of PGLib-OPF v23.07. The power flows' optima are those that it publishes."""

import pytest
from grids import Grid, solve_whole

import anylag

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", ["case14_ieee", "case30_as", "case73_ieee_rts", "case118_ieee"])
def test_an_agent_for_each_bus_finds_the_dispatch_and_its_price(data, case):
    grid = Grid.read(data, case)
    buses = grid.dispatch()
    whole, ties = solve_whole(buses.values())
    result = anylag.solve(buses, topology=grid.graph, transport="sim")
    assert result.status == "converged" and result.objective == pytest.approx(whole.value, 1e-3)
    assert result.prices["power"] == pytest.approx(-ties["power"].dual_value, rel=1e-3)
    for bus, problem in buses.items():
        for p in problem.problem.variables():
            off = abs(result.local[str(bus)]["p"] - p.value).max()
            assert off <= 1e-3 * grid.generators.Pmax.max()


@pytest.mark.parametrize(
    ("case", "optimum", "tol", "digits"),
    [
        ("case30_as", 767.60, None, 1e-3),
        ("case73_ieee_rts", 183003.72, None, 1e-3),
        ("case118_ieee", 93100.73, None, 1e-3),
        ("case30_as", 767.60, 1e-6, 5e-6),
        ("case73_ieee_rts", 183003.72, 1e-6, 5e-6),
    ],
)
def test_areas_find_the_power_flow(data, case, optimum, tol, digits):
    result = anylag.solve(Grid.read(data, case).power_flow_by_areas(), transport="sim", tol=tol)
    assert result.status == "converged" and result.objective == pytest.approx(optimum, digits)


def test_areas_whose_load_the_grid_cannot_serve_are_infeasible(data):
    areas = Grid.read(data, "case30_as").power_flow_by_areas(load=1.7)
    assert solve_whole(areas.values())[0].status == "infeasible"
    assert anylag.solve(areas, transport="sim").status == "infeasible"
