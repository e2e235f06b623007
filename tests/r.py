"""R itself as an oracle. One process answers many calls, since its start takes the longest."""

import json
import os
import shutil
import subprocess
from functools import cache

import pytest

_EACH_CALL = """
answers <- lapply(readLines("calls.txt"), function(call) tryCatch(
  suppressWarnings(eval(parse(text = call), new.env())),
  error = function(e) list(error = conditionMessage(e))))
jsonlite::write_json(answers, "answers.json", digits = NA, auto_unbox = TRUE, na = "null")
"""


@cache
def _is_installed():
    code = 'stopifnot(nzchar(find.package(c("survival", "sandwich", "MASS", "lme4", "jsonlite"))))'
    probe = ["Rscript", "-e", code]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def save_for_r(table, path):
    truths = table.select_dtypes(bool).replace({True: "TRUE", False: "FALSE"})
    table.assign(**truths).to_csv(path, index=False, float_format="%.17g")


def ask_r(folder, calls, preamble=""):
    """The value of each call, or {"error": its message}. The calls run in the folder."""
    if not _is_installed():
        pytest.skip(
            "needs R, with survival, sandwich, MASS, lme4 and jsonlite (docs/development.md)"
        )
    (folder / "calls.txt").write_text("\n".join(calls) + "\n")
    (folder / "script.R").write_text("\n".join([preamble, _EACH_CALL]))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # its idle threads spin
    done = subprocess.run(
        ["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "answers.json").read_text())
