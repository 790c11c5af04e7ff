"""Three tipping elements that push each other, as in the conceptual networks of tipping cascades.

Each is a double well that is at 1 today, and falls below 0 when it tips. The numbers are made up,
and say nothing about the real ice sheet, ocean or forest.
"""

import tipcal

FOLD = 2 / 27**0.5  # An element tips if it is pushed by this much for long enough.


def rhs(x, p):
    ice, ocean, forest = x[0], x[1], x[2]
    on_ice = p.warming / p.ice_limit
    on_ocean = p.warming / p.ocean_limit + p.meltwater * (1 - ice) + p.hosing
    on_forest = p.warming / p.forest_limit + p.drying * (1 - ocean)
    return (
        (ice - ice**3 - FOLD * on_ice) / p.ice_time,
        (ocean - ocean**3 - FOLD * on_ocean) / p.ocean_time,
        (forest - forest**3 - FOLD * on_forest) / p.forest_time,
    )


model = tipcal.Model(
    rhs=rhs,
    dt=1,
    time_unit="year",
    state={"ice": 1.0, "ocean": 1.0, "forest": 1.0},
    parameters={
        "warming": 0.0,
        "hosing": 0.0,  # Fresh water from elsewhere, as a share of what would tip the ocean.
        "ice_limit": 1.8,  # The warming at which each element would tip by itself.
        "ocean_limit": 4.5,
        "forest_limit": 5.5,
        "ice_time": 70.0,
        "ocean_time": 25.0,
        "forest_time": 10.0,
        "meltwater": 0.4,  # How strongly the loss of one element pushes the next.
        "drying": 0.25,
    },
    units=dict.fromkeys(["warming", "ice_limit", "ocean_limit", "forest_limit"], "K")
    | dict.fromkeys(["ice_time", "ocean_time", "forest_time"], "year"),
)
