"""The commands and their options."""

import argparse
import functools
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxrtp._estimators.presets import PRESETS
from jaxrtp._models.registry import MODEL_NAMES
from jaxrtp._version import __version__

_TESS19_ALPHA, _COVERAGE = 0.001, 0.9
"""The defaults of the authors' `--alpha`, and of `--coverage`."""

_METRICS = "accuracy", "balanced-accuracy", "auc", "log-loss", "r2", "rmse", "concordance"
_OF_FORESTS = (
    "trees preset measure sampler particles candidates feature_weights "
    "pca pca_per_split budget max_cuts"
)
_EXAMPLES = {
    "evaluate": "genes.csv --label grade --groups patient --roc roc.png",
    "fit": "genes.csv --label grade --output model.rtp",
    "predict": "model.rtp new.csv --output predictions.csv",
    "importances": "genes.csv --label grade --output ranks.csv --plot ranks.png",
    "tess19": "--Mondrian --ntrees 25 in.txt out.txt",
}


class _Once(argparse.Action):
    """Store an option's value, and note in `given` that it came. A second one is refused."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        options: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        given = vars(options).setdefault("given", set())
        if self.dest in given:
            parser.error(f"{flag} is given twice")
        given.add(self.dest)
        setattr(options, self.dest, True if self.nargs == 0 else value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:  # noqa: ANN401
        # An abbreviation that works today would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        self.register("action", None, _Once)
        self.register("action", "store_true", functools.partial(_Once, nargs=0, default=False))

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


class _License(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("jaxrtp is under the MIT licence. It shares no code with tess19.")
        parser.exit()


def _ranged(kind: type[float], valid: Callable[[float], bool], rule: str) -> Callable[[str], float]:
    """Return a parser of numbers that keep a rule."""

    def parse(text: str) -> float:
        try:
            if valid(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {rule}")

    return parse


_count = _ranged(int, lambda n: n > 0, "a whole number above 0")
_whole = _ranged(int, lambda n: 0 <= n < 2**32, "a whole number from 0 to 4294967295")
_time = _ranged(float, lambda x: x >= 0, "a number from 0 to Inf")
_positive = _ranged(float, lambda x: 0 < x < math.inf, "a number above 0")
_share = _ranged(float, lambda x: 0 < x < 1, "a number between 0 and 1")


def _metric(text: str) -> str:
    return text.lower().replace("_", "-").replace("roc-", "")


def _add_reading(parser: argparse.ArgumentParser, labelled: bool) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    if labelled:
        add(
            "--label",
            metavar="COLUMN",
            help="to predict: a name, a position or a GEO characteristic",
        )
        add("--labels", metavar="FILE", help="a separate file of sample ids and labels")
        add("--channel", type=int, choices=[1, 2], help="the GEO channel that holds the label")
        add("--title-pattern", metavar="REGEX", help="take a GEO label from the samples' titles")
        add(
            "--task",
            choices=["classification", "regression"],
            help="what the labels are (default: detected)",
        )
        add(
            "--groups",
            metavar="COLUMN",
            help="rows that are left out together, such as a patient's",
        )
        add(
            "--event",
            metavar="COLUMN",
            help="1 if the label is an event's time, 0 if it is censored",
        )
        for name, text in (
            ("keep", "a feature, though it looks like an id"),
            ("drop", "left out"),
            ("category", "a category, though it looks like numbers"),
        ):
            add(
                f"--{name}",
                metavar="COLUMN",
                action="append",
                default=[],
                help=f"{text}; repeatable",
            )
    add("--id", metavar="COLUMN", help="the column of sample ids (default: detected)")
    add("--samples-in-columns", action="store_true", help="each row of the file is a feature")
    add(
        "--header",
        choices=["yes", "no"],
        help="whether the first row has names (default: detected)",
    )
    add("--separator", metavar="CHARACTER", help="between cells, or 'tab' (default: detected)")
    add("--decimal", metavar="MARK", choices=[".", ","], help="'.' or ',' (default: detected)")
    add("--date-order", choices=["dmy", "mdy"], help="in 01/02/2024 (default: detected)")
    if labelled:
        add("--log2", action="store_true", help="take logarithms of raw intensities")
    add("--encoding", help="such as cp1251 (default: detected)")
    add("--sheet", help="the sheet of an xlsx workbook (default: the first with a table)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        dest="kind",
        choices=MODEL_NAMES,
        help="(default: blend; forest with any of its options; bart with --event)",
    )
    add = parser.add_argument
    add("--class-weight", choices=["balanced"], help="give each class the same total weight")
    add("--memory", metavar="GB", type=_positive, help="to work in (default: half of the device's)")
    add("--seed", metavar="N", type=_whole, default=0, help="of the random numbers (default: 0)")
    add("--no-progress", action="store_true", help="show no progress bar")
    add = parser.add_argument_group("the forest").add_argument
    add("--trees", metavar="N", type=_count, default=100, help="how many to grow (default: 100)")
    add("--preset", choices=list(PRESETS), help="one of the paper's forests")
    for name, choices, text in (
        ("measure", ["uniform", "mondrian", "sparse"], "cuts use all columns, one, or two"),
        (
            "sampler",
            ["smc", "prior", "layerwise"],
            "cuts come from the posterior, from the prior, or greedily",
        ),
    ):
        add(f"--{name}", choices=["auto", *choices], default="auto", help=f"{text} (default: auto)")
    add("--particles", metavar="N", type=_count, help="use SMC, with this many particles")
    add("--candidates", metavar="N", type=_count, help="use Layerwise, with this many candidates")
    add(
        "--feature-weights", choices=["learned", "variance"], help="favour some columns in the cuts"
    )
    add("--pca", action="store_true", help="use all principal components, weighted by variance")
    add(
        "--budget",
        metavar="TIME",
        type=_time,
        default=math.inf,
        help="when cutting stops (default: Inf)",
    )
    add("--max-cuts", metavar="N", type=_whole, help="the most cuts in a tree (default: no limit)")


def _add_tess19(parser: argparse.ArgumentParser, version: str) -> None:
    add = parser.add_argument
    add("ifile", metavar="IFILE", help="a last column Levels holds 1..K, or NaN to predict")
    add("ofile", metavar="OFILE", help="gets NaN for a training row, else the prediction")
    add("--Mondrian", action="store_true", help="axis-aligned cuts")
    add("--weights", metavar="FILE", help="a weight for each feature, one a line")
    add("--cuts", metavar="N", type=_time, default=100, help="most cuts in a tree (default: 100)")
    add("--tau", type=_time, default=math.inf, help="the budget (default: Inf)")
    add(
        "--alpha",
        type=_positive,
        default=_TESS19_ALPHA,
        help="times each class's rows (default: 0.001)",
    )
    add("--ntrees", "--trees", metavar="N", type=_count, default=100, help="trees (default: 100)")
    add("--particles", metavar="N", type=_count, default=100, help="for each tree (default: 100)")
    add(
        "--seed",
        metavar="N",
        type=int,
        default=-1,
        help="of the random numbers (default: a new one)",
    )
    add("--usage", action="help", help="the same as --help")
    add("--version", action="version", version=version)
    add("--license", action=_License, nargs=0, help="show the licence and exit")


def _examples(*commands: str) -> str:
    return "\n  ".join(["example:", *(f"jaxrtp {name} {_EXAMPLES[name]}" for name in commands)])


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    version = f"jaxrtp {__version__}"
    parser = _Parser(
        prog="jaxrtp",
        description="Random tessellation forests.",
        epilog=_examples("evaluate", "fit", "predict"),
    )
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    file_help = "a table, a GEO series matrix, a GEO accession, or GL85, SCZ42, SCZ51 or SCZ93"
    file_help += " (whose two brain regions share most donors, so random splits flatter it)"

    def command(name: str, text: str) -> argparse.ArgumentParser:
        description = f"{text[0].upper()}{text[1:]}."
        return commands.add_parser(name, help=text, description=description, epilog=_examples(name))

    evaluate = command("evaluate", "fit on 60 percent of the rows, and score on the rest")
    add = evaluate.add_argument
    add("file", metavar="FILE", nargs="?", help=f"{file_help} (default: breast cancer data)")
    add("--splits", metavar="N", type=_count, help="random splits (default: 1 to 20, by the size)")
    add("--folds", metavar="K", type=_count, help="cross-validate, in place of random splits")
    add("--metric", type=_metric, choices=_METRICS, help="the score (default: accuracy, or r2)")
    add(
        "--permutations",
        metavar="N",
        type=_count,
        default=0,
        help="test against N shuffles of the labels",
    )
    add("--compare", action="store_true", help="add the paper's six forests and four baselines")
    add("--pca-per-split", action="store_true", help="as --pca, but fitted on each training set")
    add("--plot", metavar="PICTURE", help="write box plots over the splits, such as scores.png")
    add("--roc", metavar="PICTURE", help="write the model's ROC curve, such as roc.png")

    fit = command("fit", "fit a model, and save it")
    fit.add_argument("file", metavar="FILE", help=file_help)
    fit.add_argument("--output", metavar="MODEL", required=True, help="the model file to write")
    importances = command("importances", "rank the columns, over fits to random halves of the rows")
    add = importances.add_argument
    add("file", metavar="FILE", help=file_help)
    add(
        "--fits",
        "--seeds",
        metavar="N",
        type=_count,
        help="how many (default: 20; 6 past 2,000 rows)",
    )
    add("--top", metavar="N", type=_count, default=20, help="columns to show (default: 20)")
    add("--output", metavar="CSV", help="write the figures of all the columns")
    add("--plot", metavar="PICTURE", help="draw the top columns, such as ranks.png")
    for fitting in (evaluate, fit, importances):
        _add_reading(fitting, labelled=True)
        _add_model(fitting)

    predict = command("predict", "write a saved model's predictions as CSV")
    add = predict.add_argument
    add("model", metavar="MODEL", help="a file that `jaxrtp fit` or `jaxrtp.save` wrote")
    add("file", metavar="FILE", help=file_help)
    add("--output", metavar="CSV", help="the file to write (default: standard output)")
    add("--allow-missing", action="store_true", help="treat a few absent columns as empty cells")
    add(
        "--coverage",
        type=_share,
        default=_COVERAGE,
        help="of a regression's intervals (default: 0.9)",
    )
    _add_reading(predict, labelled=False)

    _add_tess19(command("tess19", "take the options and files of the authors' program"), version)
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command, and refuse all that can be refused before the slow imports."""
    parser = build_parser()
    options = parser.parse_args(arguments)
    if options.command in ("fit", "evaluate", "importances"):
        of_forest = [name for name in _OF_FORESTS.split() if name in vars(options).get("given", ())]
        default = "bart" if options.event else "forest" if of_forest else "blend"
        options.kind = options.kind or default
        if of_forest and options.kind != "forest":
            flag = of_forest[0].replace("_", "-")
            parser.exit(1, f"jaxrtp: error: --{flag} is for --model forest.\n")
        if options.event and (options.kind != "bart" or options.task == "classification"):
            parser.exit(1, "jaxrtp: error: --event is for a regression by --model bart.\n")
        if vars(options).get("folds") and (options.splits or options.folds < 2):
            parser.exit(1, "jaxrtp: error: --folds must be 2 or more, and replaces --splits.\n")
        if options.particles and (options.candidates or options.sampler not in ("auto", "smc")):
            parser.exit(1, "jaxrtp: error: --particles is for the smc sampler alone.\n")
        if options.candidates and options.sampler not in ("auto", "layerwise"):
            parser.exit(1, "jaxrtp: error: --candidates is for the layerwise sampler alone.\n")
        named = options.label, options.labels, options.title_pattern, options.groups, options.event
        if options.file is None and any(named):
            parser.exit(1, "jaxrtp: error: a label is given, but no FILE.\n")
    for name in ("model", "file", "ifile", "labels", "weights"):
        path = vars(options).get(name)
        is_fetched = name == "file" and re.fullmatch(r"(GSE|GL|SCZ)\d+(-GPL\d+)?", path or "", re.I)
        if path and not is_fetched and not os.path.exists(path):
            parser.exit(1, f"jaxrtp: error: {path}: No such file or directory.\n")
    return options
