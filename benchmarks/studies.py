"""A study's standing sites: what a fit costs beside its rounds, and what secure sums add."""

import contextlib
import io
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import anylag
from anylag.coordinator.study.activities import Fit
from anylag.coordinator.study.folder import StudyFolder
from anylag.protocol.messages import Ready
from anylag.protocol.newton_messages import Standing
from benchmarks.cases import data_file
from benchmarks.harness import compare, in_turns, report, timed

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from consortium import ward
from internet import Internet
from processes import Cluster, command

FORMULA = "died ~ age + sex + bmi"
ROUND_TRIP_MS = 20
ANY_SIZE = "min_rows = 0\nmin_count = 1\nmax_parameters_per_row = inf"


@contextlib.contextmanager
def standing(frames, internet=None, rules=""):
    """A study whose sites are processes: on loopback, or each behind NAT on a slow line."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        cluster = Cluster(Path(name))
        stack.callback(quietly, cluster.close)
        if internet:
            line = {"delay_ms": ROUND_TRIP_MS // 4}
            cluster.address = f"tcp://{internet.add_host('hub', **line)}:7000"
        folder = StudyFolder.create(cluster.folder / "study", list(frames), cluster.address)
        (policy := cluster.folder / "policy.toml").write_text(rules)
        for site, frame in frames.items():
            frame.to_parquet(file := cluster.folder / f"{site}.parquet", index=False)
            if internet:
                internet.add_host(site, nat=True, **line)
            own = "--data", file, "--policy", policy
            cluster.site(site, *own, prefix=internet.inside(site) if internet else ())
        if internet:
            stack.enter_context(internet.entered("hub"))
        yield stack.enter_context(anylag.Study(folder.path)), folder.path


def quietly(function):
    with contextlib.redirect_stdout(io.StringIO()):
        function()


def whole_and_rounds(study, **options):
    """The rounds last from when all sites are ready until the root's verdict arrives."""
    heard, receive = {}, Fit.receive

    def note(fit, site, session, message, now):
        heard[type(message)] = now
        receive(fit, site, session, message, now)

    with mock.patch.object(Fit, "receive", note):
        seconds = timed(partial(study.fit, formula=FORMULA, **options))
    time.sleep(0.1)  # as between two cells of a notebook
    return 1e3 * seconds, 1e3 * (heard[Standing] - heard[Ready])


def overhead():
    """a small fit after the first: the whole call ÷ its rounds"""
    frames = {site: ward(site, 300) for site in "abc"}
    for place in ("loopback", f"{ROUND_TRIP_MS} ms, behind NAT"):
        with contextlib.ExitStack() as stack:
            internet = None if place == "loopback" else stack.enter_context(Internet())
            study, folder = stack.enter_context(standing(frames, internet))
            study.fit(formula=FORMULA)
            for title, secure in ((place, False), (f"{place}, secure sums", True)):
                pairs = [whole_and_rounds(study, secure_sums=secure) for _ in range(21)]
                compare(title, *zip(*pairs, strict=True), "ms")
            study.close()
            fit = partial(command, "study", "fit", folder, "--formula", FORMULA, check=True)
            whole, bare = in_turns(partial(timed, fit), partial(timed, command, "--version"))
            compare(f"{place}: the command ÷ --version", whole, bare)


def secure_sums():
    """a study's fit with secure sums ÷ without"""
    lung = pd.read_csv(data_file("sites/lung.csv"))
    cox = {"loss": "cox", "formula": "time ~ age + ph.ecog", "event": "status", "missing": "drop"}
    cases = {
        "3 sites, 4 parameters": ({s: ward(s, 300) for s in "abc"}, {"formula": FORMULA}),
        "18 lung institutions": ({f"inst{n:g}": own for n, own in lung.groupby("inst")}, cox),
        "4 sites, 101 parameters": (normal_sites(100), {"errors": "model"}),
        "4 sites, 501 parameters": (normal_sites(500), {"errors": "model"}),
    }
    for title, (frames, options) in cases.items():
        with standing(frames, rules=ANY_SIZE) as (study, _):
            fits = [partial(study.fit, secure_sums=secure, **options) for secure in (True, False)]
            masked, plain = (fit() for fit in fits)
            np.testing.assert_allclose(masked.coef, plain.coef, rtol=1e-6, atol=1e-9)
            compare(title, *in_turns(*(partial(timed, fit) for fit in fits)))
            sent = [sum(agent.bytes_sent for agent in own.agents) / 1e3 for own in (masked, plain)]
            report("", "{:,.0f} kB ÷ {:,.0f} kB = {:.1f}".format(*sent, sent[0] / sent[1]))


def normal_sites(width, rows=10_000):
    rng, frames = np.random.default_rng(0), {}
    slopes = rng.normal(size=width) / np.sqrt(width)
    for site in "abcd":
        table = pd.DataFrame(rng.normal(size=(rows, width))).add_prefix("x")
        frames[site] = table.assign(y=(rng.logistic(size=rows) < table @ slopes) * 1)
    return frames
