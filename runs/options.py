"""The one list of what users can set, with its types and its help.

The commands' flags and the keywords of `solve` are both made from it. None means that an option
was not given. It imports little, so that `--help` is quick.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypeAlias, TypedDict, get_args

from anylag.models import FAMILIES

ErrorKind: TypeAlias = Literal["model", "robust", "site", "cluster"]
Penalties: TypeAlias = float | Sequence[float] | Literal["auto"]
Columns: TypeAlias = str | int | Sequence[str | int]
Bounds: TypeAlias = float | Sequence[float | None]


class ArrayLike(Protocol):
    """A value for each row; or with a list of shards, such an array for each."""

    def __len__(self) -> int: ...


Delays: TypeAlias = (
    float | Callable[[Any, str, str], float] | ArrayLike | Mapping[tuple[Any, Any], ArrayLike]
)


class Option(NamedTuple):
    name: str
    hint: Any
    on_command_line: Any
    """Its type there. None if only Python and config files take it."""
    help: str


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def options_of(group: Any) -> Iterator[Option]:
    for name, annotated in group.__annotations__.items():
        yield Option(name, *get_args(annotated))


def signature_with(function: Callable[..., Any], hints: Mapping[str, Any]) -> inspect.Signature:
    """The function's signature, with these keywords in place of its `**options`."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in hints.items()
    ]
    return signature.replace(parameters=own + added)


class ModelOptions(TypedDict, total=False):
    loss: Annotated[str | None, str, f"{', '.join(FAMILIES)}. By default it follows the classes."]
    formula: Annotated[str | None, str, "The label and the terms, as in R: 'y ~ a + C(b)*log(c)'."]
    l2: Annotated[
        Penalties | None,
        str,
        "The ridge penalty. Default: 1e-3, or 0 with a formula or errors. "
        "With cv: several, with commas, or auto.",
    ]
    l1: Annotated[
        Penalties | None, str, "The lasso penalty. Default: 0. With cv: several, or auto."
    ]
    power: Annotated[float | None, float, "Tweedie's power, from 1 to 2. Default: 1.5."]
    lower: Annotated[Bounds | None, float, "A lower bound on every coefficient."]
    upper: Annotated[Bounds | None, float, "An upper bound on every coefficient."]
    huber_delta: Annotated[float | None, float, "Where the Huber loss turns linear. Default: 1."]
    intercept: Annotated[bool | None, bool, "Fit an unpenalised intercept. Default: on."]
    scale: Annotated[
        Literal["none", "maxabs", "standard"] | None, str, "none (the default), maxabs or standard."
    ]


class StatisticsOptions(TypedDict, total=False):
    errors: Annotated[
        Literal["model", "robust", "site", "none"] | None,
        str,
        "Standard errors: model, robust, site or none. Default: model with a formula, else none.",
    ]
    cv: Annotated[int | None, int, "Choose l2 or l1 by cross-validation on this many folds."]
    class_weight: Annotated[
        Literal["balanced"] | None, str, "balanced gives each class the same total weight."
    ]
    ties: Annotated[
        Literal["efron", "breslow"] | None, str, "For cox: efron (the default) or breslow."
    ]
    baseline: Annotated[
        Literal["site", "shared"] | None,
        str,
        "For cox: one for each site (the default), or shared, which reveals the event times.",
    ]
    reml: Annotated[bool | None, bool, "Fit a linear mixed model by REML. Default: on."]
    quadrature: Annotated[
        int | None, int, "For one random intercept: the points. Default: 1, which is Laplace's."
    ]


class CohortOptions(TypedDict, total=False):
    where: Annotated[
        str | Sequence[str] | None, list[str], "Keep the rows that meet it, as in 'age >= 65'."
    ]
    derive: Annotated[
        Mapping[str, Any] | str | Sequence[str] | None,
        list[str],
        """Add or replace a column, as in 'bmi = weight/height^2' or 'p = predict("RUN_DIR")'.""",
    ]


class ColumnOptions(TypedDict, total=False):
    label: Annotated[
        str | int | None, str, "The label's name, or its number from 1. Default: the last column."
    ]
    positive: Annotated[
        str | float | Sequence[str | float] | None,
        list[str],
        "The classes that count as +1, with commas. Default: the larger of two.",
    ]
    ignore: Annotated[Columns | None, list[str], "Columns to leave out, with commas."]
    categorical: Annotated[Columns | None, list[str], "Columns to read as categories, with commas."]
    missing: Annotated[
        Literal["error", "drop", "fill"] | None, str, "error (the default), drop or fill."
    ]
    weights: Annotated[str | int | None, str, "The column of the rows' weights."]
    offset: Annotated[
        str | int | ArrayLike | None, str, "The column that is added to the linear predictor."
    ]
    exposure: Annotated[
        str | int | ArrayLike | None, str, "The column whose logarithm is added to it."
    ]
    event: Annotated[str | int | None, str, "For cox: the column that is 1 for an event, else 0."]
    strata: Annotated[Columns | None, list[str], "For cox: columns that each split the baseline."]
    cluster: Annotated[str | int | None, str, "The column by which the errors are clustered."]
    fold: Annotated[str | int | None, str, "For cv: the column of folds. Default: at random."]


class NetworkxGraph(Protocol):
    """Stands in for the class, since importing NetworkX would slow every command's start."""

    def is_directed(self) -> bool: ...


class MethodOptions(TypedDict, total=False):
    method: Annotated[
        str | type | None,
        str,
        "auto (the default), admm, newton, relay, atc, dgd, pg-extra, gradient-tracking, or "
        "module:Class. auto is admm for subproblems or a prox, relay with a step, a metric or "
        "refresh, and else newton.",
    ]
    sync: Annotated[bool | None, bool, "Run the synchronous counterpart."]
    patient: Annotated[
        bool | None, bool, "For dgd and atc: wait about a round for all neighbours, as admm does."
    ]
    agents: Annotated[int | None, int, "Default: 4, or the graph's size."]
    topology: Annotated[
        str | PathLike[str] | NetworkxGraph | None,
        str,
        "ring (the default), path, star, grid, complete, exponential, random, paper, "
        "names (the default for subproblems), or a graph file. In Python, also a NetworkX graph.",
    ]
    directed: Annotated[
        bool | None,
        bool,
        "Keep a graph file's directions, or give them to ring, exponential or random. It needs a "
        "rule such as gradient-tracking.",
    ]
    step: Annotated[
        float | None, float, "Default: from the theorems. For relay, in units of 1/L_i."
    ]
    force_step: Annotated[bool | None, bool, "Allow a step outside the proven range."]
    metric: Annotated[
        Literal["auto", "dense", "diagonal", "identity"] | None,
        str,
        "auto (the default), dense, diagonal or identity.",
    ]
    refresh: Annotated[
        bool | None, bool, "Let relay refresh its metric when that pays. Default: on."
    ]
    max_delay: Annotated[
        float | None, float, "pg-extra's delay bound, in updates of the network. Default: measured."
    ]
    update_shares: Annotated[
        Sequence[float] | None, None, "pg-extra's q_i, given with max_delay. Default: equal."
    ]
    seed: Annotated[
        int | None,
        int,
        "Seeds the shuffle, the folds, random graphs, impairments and the simulator. Default: 0.",
    ]


class RunOptions(TypedDict, total=False):
    tol: Annotated[
        float | None,
        float,
        "Stop when f − f* is at most this. Default: 1e-8, or less in small units. For "
        "subproblems or a prox it is relative, by default 1e-4.",
    ]
    max_seconds: Annotated[float | None, float, "The budget, from the first update. Default: 600."]
    max_updates: Annotated[
        int | None, int, "A second budget: the most updates of any agent. Default: none."
    ]
    on_loss: Annotated[
        Literal["wait", "drop"] | None, str, "wait (the default) for a lost agent, or drop it."
    ]
    lost_after: Annotated[
        float | None, float, "Seconds of silence that make an agent or a link lost. Default: 10."
    ]
    secure_sums: Annotated[
        bool | None, bool, "Mask each site's terms, so that only their total can be read."
    ]


class ImpairmentOptions(TypedDict, total=False):
    slow: Annotated[
        Mapping[str, float] | None,
        list[str],
        "Seconds to add to each update of an agent, by its name: NAME=SECONDS.",
    ]
    stall_chance: Annotated[float | None, float, "The chance that an update stalls."]
    stall_seconds: Annotated[float | None, float, "How long a stall lasts. Default: 0.2."]
    delay: Annotated[
        Delays | None,
        float,
        "Seconds that each message between agents takes. In Python, also a function of a "
        "generator, the sender and the receiver; or a list to replay, or such lists by link.",
    ]
    delay_file: Annotated[
        str | PathLike[str] | None,
        str,
        "Delays to replay: a table of seconds, or of senders, receivers and seconds.",
    ]
    delay_tail: Annotated[
        float | None, float, "Makes --delay the least value of a Pareto delay with this shape."
    ]
    jitter: Annotated[
        float | None, float, "The mean of a random extra delay, which reorders messages."
    ]
    delay_growth: Annotated[
        float | None, float, "Seconds of delay gained for each second of the run."
    ]
    message_loss: Annotated[
        float | None, float, "The chance that a message between agents is lost."
    ]
    duplication: Annotated[float | None, float, "The chance that it is sent twice."]


class RecordOptions(TypedDict, total=False):
    record: Annotated[
        bool | None, bool, "Keep each agent's iterate, gradients and bytes at each update."
    ]
    max_samples: Annotated[
        int | None, int, "Thin that history out beyond this. Default: 20,000, or 200,000 simulated."
    ]


class FileOptions(TypedDict, total=False):
    separator: Annotated[str | None, str, "The character between cells."]
    decimal: Annotated[Literal[".", ","] | None, str, "The decimal mark."]
    header: Annotated[bool | None, bool, "Whether the table has a row of names."]
    encoding: Annotated[str | None, str, "Such as utf-8, utf-16 or cp1252."]
    sheet: Annotated[str | int | None, str, "A workbook's sheet: its name, or its number from 1."]


class DaskOptions(TypedDict, total=False):
    bind: Annotated[
        str | None, None, "With a Dask client: where the coordinator listens, as tcp://HOST:PORT."
    ]
    advertise: Annotated[str | None, None, "With a Dask client: where workers call it."]


class ArrayOptions(TypedDict, total=False):
    sample_weight: Annotated[ArrayLike | None, None, "The rows' weights, as an array."]


class PredictOptions(FileOptions, total=False):
    offset: Annotated[ArrayLike | None, None, "Each row's offset, unless X has it as a column."]
    exposure: Annotated[ArrayLike | None, None, "Each row's exposure, likewise."]
    site: Annotated[str | None, None, "The rows' site, for a formula with site()."]


class SolveOptions(
    ModelOptions,
    StatisticsOptions,
    ColumnOptions,
    CohortOptions,
    ArrayOptions,
    FileOptions,
    MethodOptions,
    RunOptions,
    RecordOptions,
    ImpairmentOptions,
    DaskOptions,
    total=False,
):
    pass


class CompareOptions(
    ModelOptions,
    ColumnOptions,
    CohortOptions,
    ArrayOptions,
    FileOptions,
    MethodOptions,
    RunOptions,
    ImpairmentOptions,
    total=False,
):
    pass


class StudyOptions(
    ModelOptions,
    StatisticsOptions,
    ColumnOptions,
    CohortOptions,
    MethodOptions,
    RunOptions,
    ImpairmentOptions,
    total=False,
):
    pass


class LiveOptions(TypedDict, total=False):
    live: Annotated[
        bool | None,
        bool,
        "Run with no end, while agents come and go and their problems change. --agents is then "
        "how many to begin with.",
    ]


class CoordinatorOptions(StudyOptions, RecordOptions, LiveOptions, total=False):
    pass
