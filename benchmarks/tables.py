"""Tables, curves and evaluations on standing sites, and how they grow with the rows."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import compare, in_turns, report, timed
from benchmarks.studies import standing

_ROWS, _WIDTH = (100_000, 1_000_000), 10


def patients(rows, seed):
    """The measurements are skewed and have no ties, which is the grid's hardest case."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.lognormal(size=(rows, _WIDTH))).add_prefix("x")
    risk = np.log(frame.x0) - 1
    return frame.assign(
        **{f"c{at}": rng.choice(list("abcd"), rows) for at in range(_WIDTH)},
        arm=rng.choice(["active", "placebo"], rows),
        days=np.ceil(rng.exponential(1000, rows)),
        died=(rng.logistic(size=rows) < risk) * 1,
    )


def analyses_of(study):
    columns = [f"{kind}{at}" for kind in "xc" for at in range(_WIDTH)]
    model = study.fit(formula="died ~ log(x0) + c0 + arm")
    return {
        "A table of 20 columns": partial(study.table, columns, by="arm", tests=True),
        "A column with a rank test": partial(study.table, "x1", by="arm", tests={"x1": "rank"}),
        "Two curves": partial(study.survival, "Surv(days, died) ~ arm"),
        "An evaluation": partial(study.evaluate, model),
    }


def growth():
    """an analysis of 1,000,000 rows at 4 sites ÷ one of 100,000"""
    few, many = ({s: patients(rows // 4, at) for at, s in enumerate("abcd")} for rows in _ROWS)
    with standing(few) as (small, _), standing(many) as (large, _):
        both = analyses_of(large), analyses_of(small)
        for title in both[0]:
            calls = [analyses[title] for analyses in both]
            found = [call() for call in calls]
            compare(title, *in_turns(*(partial(timed, call) for call in calls)))
            for each in found:
                sent = max(agent.bytes_sent for agent in each.agents) / 1e6
                report("", f"{each.rounds} rounds, {sent:.2g} MB, bound {_bound(each):.1g}")


def _bound(found):
    if found.name == "table":
        return max(max(record.bound, record.p_bound) for record in found)
    return found.log_rank.p_bound if found.name == "survival" else found.auc_bound
