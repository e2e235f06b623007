"""Sites whose only way out is Squid, one of them with its rows in PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from consortium import assert_is_pooled_logit, ward
from processes import ENVIRONMENT
from servers import PASSWORD, QUOTED, Postgres, Squid

import anylag
from anylag.coordinator.study.folder import StudyFolder

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]
FORMULA = "died ~ age + sex + diagnosis"
COLUMNS = """name text, record bigint, age numeric, bmi float8, sex char(1), diagnosis varchar(9),
    days float8, visits smallint, died int"""


def test_three_sites_serve_through_squid_and_its_restart_and_a_database_that_is_down(
    internet, cluster
):
    hub, gateway = internet.add_host("hub"), internet.add_host("proxy")
    internet.run("hub", f"nft -f {Path(__file__).parents[2] / 'deploy/port-443.nft'}")
    frames, folder = {site: ward(site) for site in "abc"}, cluster.folder
    StudyFolder.create(folder / "study", "abc", "tcp://analyst.test:443", "tcp://0.0.0.0:7000")
    for site, frame in frames.items():
        frame.to_csv(folder / f"{site}.csv", index=False)
        internet.add_host(site)
        way_out = f'oifname "lo" accept; ip daddr {gateway} tcp dport 3128 accept; counter drop'
        internet.add_rule(site, "filter hook output priority 0", way_out)
    squid = internet.enter_context(Squid(internet.inside("proxy"), gateway, {"analyst.test": hub}))
    database = internet.enter_context(Postgres(internet.inside("a")))
    database.start()
    database.load("patients", COLUMNS, folder / "a.csv")
    (query := folder / "rows.sql").write_text("SELECT * FROM patients ORDER BY name;\n")

    proxy = f"http://site:{QUOTED}@{gateway}:3128"
    secrets = {"env": ENVIRONMENT | {"ANYLAG_PROXY": proxy, "PGPASSWORD": PASSWORD}}
    rows = "--data", database.url, "--query", query
    sites = [cluster.site("a", *rows, prefix=internet.inside("a"), **secrets)]
    sites += [cluster.site(name, "--proxy", proxy, prefix=internet.inside(name)) for name in "bc"]
    sites[1].says(f"the proxy {gateway}:3128 cannot be reached: its port is closed")
    squid.start()
    sites[1].says("allows the call, but cannot reach the far end: its port is closed")

    with internet.entered("hub"), anylag.Study(folder / "study") as study:
        first = study.fit(formula=FORMULA, secure_sums=True)
        assert_is_pooled_logit(first, FORMULA, frames.values())
        with ThreadPoolExecutor(1) as pool:
            fitting = pool.submit(study.fit, formula=FORMULA, secure_sums=True, delay=0.2)
            sites[2].says("(?s)Fit 2 asks.*Optimising")
            squid.stop()
            squid.start()
            again = fitting.result()
        assert_is_pooled_logit(again, FORMULA, frames.values())
        assert not any("second agent" in note for note in again.notes)

        database.stop()
        with pytest.raises(anylag.InputError, match="a failed: Its database does not answer"):
            study.fit(formula=FORMULA, secure_sums=True)
        database.start()
        columns = ["age", "bmi", "diagnosis", "visits"]
        from_files = anylag.Study.local({name: folder / f"{name}.csv" for name in frames})
        assert study.table(columns, "sex").records == from_files.table(columns, "sex").records

    for name, options, words in (
        ("b", ("--proxy", proxy.replace(QUOTED, "wrong")), "refused the user or the password"),
        ("c", ("--proxy", proxy, "--coordinator", "tcp://analyst.test:7000"), "only port 443"),
    ):
        sites["abc".index(name)].kill()
        cluster.site(name, *options, prefix=internet.inside(name)).says(words)
    assert sites[0].poll() is None
    assert all("counter packets 0 " in internet.run(name, "nft list ruleset") for name in frames)
    written = (path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert not any(b"s3cr" in content for content in written)
