"""Options that do not go together, and why."""

import math
from collections.abc import Iterator

from anylag.common.errors import InputError
from anylag.models import FAMILIES
from anylag.models.family import Family
from anylag.runs.options import flag
from anylag.runs.setting_groups import Settings

_MOST_POINTS = 100


def check_conflicts(settings: Settings) -> None:
    finders = _with_the_loss, _with_the_formula, _with_errors, _with_a_path, _with_the_method
    for find in (_with_a_live_run, _with_groups, *finders, _with_secure_sums):
        for reason in find(settings):
            raise InputError(reason)


def _with_a_live_run(settings: Settings) -> Iterator[str]:
    if not settings.live:
        return
    ending = {
        "--max-seconds": settings.max_seconds != type(settings).max_seconds,
        "--max-updates": settings.max_updates,
        "--record": settings.record,
        "--errors": settings.error_kind,
        "--cv": settings.cv,
    }
    for option in filter(ending.get, ending):
        yield f"A live run has no end, so it takes no {option}."
    if settings.secure_sums:
        yield "Each agent of a live run has an estimate of its own, so it has no --secure-sums."
    if settings.directed:
        yield "Each end of a live run's links must hear the other, so it has no --directed."
    if settings.class_weight:
        yield "The classes' shares change in a live run, so it has no --class-weight."


def _with_groups(settings: Settings) -> Iterator[str]:
    kind, formula = settings.family_kind, settings.parsed_formula
    if settings.cluster and settings.error_kind != "cluster":
        yield f"--cluster chooses the errors. Leave out --errors {settings.errors}."
    if not (formula and formula.random):
        if settings.quadrature > 1 or not settings.reml:
            yield "--quadrature and --no-reml are for a formula with a term such as (1 | group)."
        return
    if not kind.takes_random_effects:
        *others, last = (name for name in FAMILIES if Family.named(name).takes_random_effects)
        yield f"Random effects are for --loss {', '.join(others)} or {last}. Others take --cluster."
    obstacles = {
        "--live": settings.live,
        f"--method {settings.method}": settings.method not in ("auto", "newton"),
        "penalty, bound or --cv": settings.is_penalised,
        "--class-weight": settings.class_weight,
        "--cluster": settings.cluster,
        f"--errors {settings.errors}": settings.errors not in (None, "model"),
    }
    for option in filter(obstacles.get, obstacles):
        yield f"A mixed model is fitted by its likelihood, in newton's rounds. It has no {option}."
    is_single = [(term.intercept, term.slopes) for term in formula.random] == [(True, ())]
    if settings.quadrature > 1 and (kind.quadratic or not is_single):
        yield "--quadrature is for a single random intercept, in a model that is not linear."
    if settings.quadrature > _MOST_POINTS:
        yield f"--quadrature takes up to {_MOST_POINTS} points."


def _with_the_loss(settings: Settings) -> Iterator[str]:
    kind = settings.family_kind
    if settings.class_weight and not kind.classifies:
        yield f"--class-weight is for classes, and --loss {kind.name} has none. Use --weights."
    if settings.exposure and not kind.log_link:
        *others, last = (name for name in FAMILIES if Family.named(name).log_link)
        yield f"--exposure is for --loss {', '.join(others)} or {last}. Others take an --offset."
    for other in map(Family.named, FAMILIES):
        for name in other.options:
            if name not in kind.options and getattr(settings, name) != getattr(Settings, name):
                yield f"{flag(name)} is for --loss {other.name}."
    if kind.parameter_names and settings.cv:
        yield f"Each fold would have another {kind.parameter_names[0]}, so there is no --cv."
    yield from kind.conflicts(vars(settings))


def _with_the_formula(settings: Settings) -> Iterator[str]:
    if not (formula := settings.parsed_formula):
        return
    if settings.label not in (None, formula.label):
        yield f"--formula has the label {formula.label}. Leave out --label."
    if formula.failures and settings.family_kind.label_domain != "proportion":
        yield f"cbind() gives successes and failures, which --loss {settings.loss} does not take."
    if formula.label_columns[1:] and settings.family_kind.label_domain != "proportion":
        yield "A label of two columns is a share. It needs --weights, and no other loss."
    if len(formula.response) > 1 and settings.family_kind.classifies:
        yield "A function of the label needs a loss for numbers, such as --loss squared."


def _with_errors(settings: Settings) -> Iterator[str]:
    if settings.error_kind and settings.is_penalised:
        yield (
            "A penalty or a bound biases the estimates, so intervals and p-values would not mean "
            "what they say. Leave out --errors and --cluster, or --l1, --l2, --cv and the bounds."
        )
    if settings.error_kind == "model" and not settings.family_kind.has_likelihood:
        yield f"--loss {settings.loss} is no likelihood, so it has no --errors model. Use robust."
    if settings.error_kind == "model" and settings.class_weight:
        yield "Balanced weights count no rows, so --errors model would be false. Use robust."


def _with_a_path(settings: Settings) -> Iterator[str]:
    paths = (settings.l1_path is not None) + (settings.l2_path is not None)
    if (paths or settings.fold) and not settings.cv:
        yield "--fold, and several values of --l1 or --l2, need --cv FOLDS."
    if paths > 1:
        yield "--cv chooses one penalty. Give the other a single value."
    if settings.cv and not paths and settings.l2 is not None:
        yield "--cv has nothing to choose. Give --l1 or --l2 several values, or auto."


def _with_the_method(settings: Settings) -> Iterator[str]:
    if settings.method in ("auto", "newton"):
        return
    if settings.method != "admm" and math.isinf(settings.family_kind.max_curvature):
        yield (
            f"{settings.method} takes its step from a bound on each row's curvature, and "
            f"--loss {settings.loss} has none. Use --method newton."
        )
    if settings.method == "gradient-tracking" and (settings.l1 or settings.is_bounded):
        yield "gradient-tracking has no prox for --l1 or bounds. Use --method pg-extra or admm."
    if settings.family_kind.parameter_names:
        yield f"--loss {settings.loss} needs newton's rounds. Use --method newton."
    if settings.error_kind or settings.cv:
        yield f"{'--cv' if settings.cv else '--errors'} needs newton's rounds. Use --method newton."


def _with_secure_sums(settings: Settings) -> Iterator[str]:
    if not settings.secure_sums:
        return
    formula = settings.parsed_formula
    if settings.agents is not None and settings.agents < 3:
        yield "--secure-sums needs 3 sites, since of two each could subtract its own terms."
    if settings.method not in ("auto", "newton"):
        yield f"{settings.method} shows an agent's iterate, so --secure-sums needs --method newton."
    telling = {
        "--errors site": settings.errors == "site",
        "site() in the formula": formula and formula.has_site,
        "--record": settings.record,
        "--on-loss drop": settings.on_loss == "drop",
        "--baseline shared": settings.baseline == "shared",
    }
    for option in filter(telling.get, telling):
        yield f"{option} would show one site's own terms, so it does not go with --secure-sums."
    if settings.scale == "maxabs":
        yield "--secure-sums sends no extremes, which --scale maxabs needs. Use --scale standard."
    for factor in (f for f in formula.factors if f.is_pending) if formula else ():
        yield f"--secure-sums sends no extremes, so {factor.name} needs Boundary.knots."
