"""Runs from a cache or from a fit that is resumed, for the emulators that can use them."""

from collections.abc import Sequence

import numpy as np

from pymc_metamix.simulation.runs import Request, Run
from pymc_metamix.stages.pool import Pool
from pymc_metamix.study.input_space import InputSpace


def adopt(
    space: InputSpace, pools: Sequence[Pool], runs: Sequence[Run], stages: Sequence[int]
) -> int:
    """Give each pool the earlier runs that it can use, and count them."""
    by_setting: dict[str, list[int]] = {}
    for k, run in enumerate(runs):
        if run.values is None or set(pools[0].outputs) <= set(run.values):
            by_setting.setdefault(run.request.setting, []).append(k)
    count = 0
    for setting, pool in zip(space.settings, pools, strict=True) if runs else ():
        names = dict.fromkeys([*space.scales, *setting.constants])
        same = by_setting.get(Request(setting.times, names, setting.events).setting, [])
        known = {run.request.key for run in pool.runs}
        points = {
            k: space.point(setting, runs[k].request.inputs)
            for k in same
            if runs[k].request.key not in known
        }
        if usable := [k for k, x in points.items() if x is not None]:
            pool.add(
                np.array([points[k] for k in usable]),
                [runs[k] for k in usable],
                np.array([stages[k] for k in usable]),
            )
            count += len(usable)
    return count
