"""Timing in turns, and how figures are printed."""

import statistics
import sys
import time
from pathlib import Path

REPEATS = 5
ANYLAG = str(Path(sys.executable).with_name("anylag"))


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def in_turns(*measures, repeats=REPEATS):
    """A list of samples for each measure. Taking turns spreads the machine's noise over all."""
    return list(zip(*([measure() for measure in measures] for _ in range(repeats)), strict=True))


def spread(samples, unit="s"):
    form = ",.0f" if min(samples) >= 100 else ".3g"
    middle, low, high = statistics.median(samples), min(samples), max(samples)
    return f"{middle:{form}} {unit} ({low:{form}}–{high:{form}})"


def report(title, text):
    print(f"  {title:<44} {text}", flush=True)


def compare(title, first, second, unit="s"):
    ratio = statistics.median(first) / statistics.median(second)
    report(title, f"{spread(first, unit)} ÷ {spread(second, unit)} = {ratio:.2f}")


def most_updates(result):
    return max(agent.updates for agent in result.agents)
