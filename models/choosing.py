"""Which family is meant, where the user has named none or the classes decide."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.models.binomial import Binomial
from anylag.models.family import Family
from anylag.models.logistic import Logistic
from anylag.models.softmax import Softmax
from anylag.shards import FeatureSpace, Summary, match_names, match_numbers, parse_formula, truth_of

_MANY_CLASSES = 20


def family_kind(options: Mapping[str, Any]) -> type[Family]:
    """`options` are the settings. The logistic loss stands for all that the rows may yet decide."""
    kind = Family.named(options["loss"]) if options["loss"] else Logistic
    formula = parse_formula(options["formula"]) if options["formula"] else None
    is_ratio = formula and options["weights"] and formula.label_columns[1:]
    return Binomial if kind is Logistic and formula and (formula.failures or is_ratio) else kind


def implied_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that Surv(), strata(), cluster() and offset() in the formula stand for."""
    formula = parse_formula(options["formula"]) if options["formula"] else None
    implied: dict[str, Any] = {}
    if formula and formula.event:
        if options["loss"] and not Family.named(options["loss"]).has_baseline:
            raise InputError(f"Surv() needs Cox's model, and not --loss {options['loss']}.")
        implied = {"loss": options["loss"] or "cox", "event": formula.event}
    for name in ("strata", "cluster", "offset"):
        implied |= {name: value} if (value := getattr(formula, name, None)) else {}
    for name, value in implied.items():
        if options[name] and options[name] != value:
            raise InputError(f"--formula gives the {name} already. Leave out --{name}.")
    return implied


def choose_family(options: Mapping[str, Any], space: FeatureSpace) -> Family:
    loss = options["loss"]
    if (kind := family_kind(options)) not in (Logistic, Softmax):
        return kind.made_of(options)
    if space.has_proportions:
        if kind is Softmax or options["positive"] or options["class_weight"]:
            raise InputError("The label holds shares of the weights, and so has no classes.")
        return Binomial()
    classes = space.classes
    listed = ", ".join(f'"{name}"' if "," in name else name for name in classes[:12])
    listed += ", …" if len(classes) > 12 else ""
    if len(classes) < 2:
        raise InputError(
            f"All rows have one class, {listed}. A classifier needs two: check --label, or use "
            "--loss squared."
        )
    plain = match_numbers(options["positive"], classes)
    named = [plain.get(name, name) for name in options["positive"]]
    spellings = match_names(named, classes) | space.class_spellings
    positive = [spellings.get(name, name) for name in named]
    if unknown := [name for name in positive if name not in classes]:
        raise InputError(f"--positive names {unknown[0]}, but the classes are {listed}.")
    if set(positive) == set(classes):
        raise InputError(f"--positive names all the classes ({listed}). Leave some out.")
    if positive:
        return Logistic(tuple(name for name in classes if name in positive))
    if kind is Softmax or (loss is None and len(classes) > 2):
        return Softmax(len(classes))
    if len(classes) > 2:
        raise InputError(
            f"The logistic loss separates two classes, and there are {len(classes)}: {listed}. "
            "Choose some with --positive, or use --loss softmax."
        )
    return Logistic(classes[1:])


def doubts_on_classes(
    family: Family, options: Mapping[str, Any], space: FeatureSpace, summaries: Iterable[Summary]
) -> Iterator[str]:
    """Where the model that follows from the classes may not be the one that was meant."""
    classes, declared = space.classes, space.declared_classes
    are_numbers = all(name.lstrip("-").isdigit() for name in classes)
    if family.outputs > _MANY_CLASSES and are_numbers and options["loss"] is None:
        yield f"The label has {len(classes)} classes. If it is a quantity, use --loss squared."
    if not isinstance(family, Logistic) or options["positive"]:
        return
    negative, positive = classes
    by_code = any(summary.survey.coded_classes == (positive, negative) for summary in summaries)
    if (by_code and not declared) or (truth_of(negative), truth_of(positive)) == (True, False):
        cause = "it comes last in the declared order" if declared else "classes sort as text"
        yield (
            f"The positive class is {quote(positive)}, since {cause}. To model "
            f"{quote(negative)} instead, name it with --positive."
        )
