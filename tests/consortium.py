"""A study whose sites are threads with real sockets, so that a test sees all that they send."""

import asyncio
import contextlib
import dataclasses
import json
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from processes import PATIENCE, free_port

import anylag
from anylag.agent.options import AgentOptions
from anylag.agent.site.files import SiteFiles
from anylag.agent.site.standing import serve_site
from anylag.coordinator.study.folder import StudyFolder
from anylag.protocol.invitation import read_admission
from anylag.protocol.stream import Stream
from anylag.shards import FileFormat


def ward(site, rows=90):
    """Made-up patients. No two measurements are equal, so each can be looked for."""
    rng = np.random.default_rng(list(site.encode()))
    age, bmi = rng.normal(55, 10, rows), rng.normal(27, 4, rows)
    return pd.DataFrame(
        {
            "name": [f"Person {site.upper()}{at:03}" for at in range(rows)],
            "record": rng.choice(9_000_000, rows, replace=False) + 7_000_000_000,
            "age": age.round(5),
            "bmi": bmi.round(5),
            "sex": rng.choice(["f", "m"], rows),
            "diagnosis": rng.choice(["asthma", "copd", "flu"], rows),
            "days": rng.exponential(30 * np.exp((55 - age) / 20)).round(5),
            "visits": rng.poisson(np.exp(bmi / 20)),
            "died": (rng.logistic(size=rows) < (age - 55) / 10).astype(int),
        }
    )


def assert_is_pooled_logit(result, formula, frames):
    expected = smf.logit(formula, pd.concat(frames)).fit(disp=0, tol=1e-12)
    terms = result.inference.terms
    assert result.status == "converged" and result.inference.rows == expected.nobs
    np.testing.assert_allclose(
        sorted((term.estimate, term.std_error) for term in terms),
        sorted(zip(expected.params, expected.bse, strict=True)),
        rtol=1e-5,
    )


def leaves(value):
    """Every word, number and run of bytes in a message or in parsed JSON."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, np.ndarray):
        yield from value.ravel().tolist()
    elif isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item)
    elif value is not None:
        assert isinstance(value, str | bytes | int | float), value
        yield value


class Consortium(contextlib.ExitStack):
    def __init__(self, folder, frames, policies=None):
        super().__init__()
        self.folder, self.frames = folder, dict(frames)
        self.sent, self.said = defaultdict(list), defaultdict(list)
        address = f"tcp://127.0.0.1:{free_port()}"
        self.analyst = StudyFolder.create(folder / "study", list(frames), address)
        send = Stream.send

        def record(stream, message, *rest):
            self.sent[threading.current_thread().name].append(message)
            send(stream, message, *rest)

        self.enter_context(mock.patch.object(Stream, "send", record))
        self.study = self.enter_context(anylag.Study(self.analyst.path))
        self.study.online(wait=0)  # opens the port, so that the sites' first call finds it
        pool, self._stop = self.enter_context(ThreadPoolExecutor(len(frames))), threading.Event()
        self.serving = {}
        self.callback(self._stop_sites)
        for site, frame in frames.items():
            self.give(site, frame)
            self.rule(site, (policies or {}).get(site, ""))
        for site in frames:
            data, policy = (folder / f"{site}.{suffix}" for suffix in ("csv", "toml"))
            files = SiteFiles(data, FileFormat(), policy, self.said[site].append)
            self.serving[site] = pool.submit(self._serve, site, files)

    def give(self, site, frame):
        self.frames[site] = frame
        frame.to_csv(self.folder / f"{site}.csv", index=False)

    def rule(self, site, text):
        (self.folder / f"{site}.toml").write_text(text)

    def audit(self, site):
        return list(map(json.loads, (self.folder / site / "audit.jsonl").read_text().splitlines()))

    def _stop_sites(self):
        self._stop.set()
        assert all(site.result(PATIENCE).status == "stopped" for site in self.serving.values())

    def _serve(self, site, files):
        threading.current_thread().name, say = site, self.said[site].append
        invitation, state = read_admission(self.analyst.invitation_of(site)), self.folder / site
        call = site, invitation.address, invitation.token
        options = AgentOptions(*call, state=state, standalone=True, outbound_only=True)
        return asyncio.run(serve_site(options, invitation.study, files, say, self._stop.is_set))
