"""`semiq nowcast`."""

from __future__ import annotations

import argparse
import math
import re
from typing import Any

from semiq._basics import checks
from semiq._basics.errors import LogWarning, ModelError, warn
from semiq._basics.formatting import LEVELS as USUAL_LEVELS
from semiq._basics.formatting import aligned
from semiq._basics.progress import waiting
from semiq._cli import _options, _reading
from semiq._cli._present import PICTURE_FORMATS, picture, print_json
from semiq._cli._report import summary, tvars
from semiq._files._output import check_outputs, output_format, write_output
from semiq.kernels._backend import backend_name
from semiq.logs.predicting._account import CONFIDENCE, LEVELS, Account
from semiq.logs.predicting._record import INTERVALS
from semiq.logs.predicting.nowcasting._nowcast import Nowcast
from semiq.logs.predicting.nowcasting._record import track_record
from semiq.logs.predicting.nowcasting._stretches import Stretch
from semiq.logs.report._nowcast import write_page


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("nowcast", help="tell what has occurred but is not reported yet")
    # Otherwise "-2%" would be taken for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    group = _reading.add_logs(parser)
    columns = {"required": True, "metavar": "COL"}
    group.add_argument("--occurred", dest="start", help="when each claim occurred", **columns)
    group.add_argument("--reported", dest="end", help="when it was reported", **columns)
    group.add_argument("--amount", metavar="COL", help="its amount, for a reserve")
    _reading.add_conventions(group, now="the date of the nowcast (default: the last report)")
    parser.set_defaults(format="table", duration=None, unit=None)

    group = parser.add_argument_group("the question and the output")
    about = "a continuous rate per year, such as 3%%; per unit if the times are numbers"
    group.add_argument("--discount", metavar="RATE", help=about)
    _options.add_quantiles(group)
    group.add_argument("--no-backtest", action="store_true", help="skip the test on past dates")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--csv", metavar="FILE", help="write a row for every period")
    group.add_argument("--plot", metavar="FILE", help="draw the periods, as .png, .svg or .pdf")
    group.add_argument("--report", metavar="FILE.html", help="write a page with pictures")
    parser.set_defaults(run=_run)


def _discount(arguments: argparse.Namespace) -> float:
    if (text := arguments.discount) is None:
        return 0.0
    if arguments.amount is None:
        raise ModelError("--discount applies to a reserve; give --amount too")
    rate = checks.number(text.removesuffix("%"), "--discount", low=-math.inf)
    return rate / 100 if text.endswith("%") else rate


def _run(arguments: argparse.Namespace) -> None:
    outputs = {f"--{name}": getattr(arguments, name) for name in ("csv", "plot", "report")}
    check_outputs(outputs, _reading.inputs(arguments))
    if arguments.plot:
        output_format(arguments.plot, PICTURE_FORMATS)
    discount = _discount(arguments)
    nowcast = Nowcast(_reading.read(arguments, amount=arguments.amount))
    record = None if arguments.no_backtest else track_record(nowcast)
    account = Account(nowcast, discount, sorted(set(arguments.quantile or LEVELS)), record)
    for message in account.warnings:
        warn(message, LogWarning)
    with waiting("nowcasting"):
        tables = [account.cells()]
        tables += [] if account.reserve is None else [account.reserve_cells(account.reserve)]

    if arguments.plot:
        title = "Reported and expected, by occurrence"
        drawn = picture(lambda figure: nowcast.plot(figure.subplots()), title, arguments.plot)
        write_output(arguments.plot, drawn)
    if arguments.report:
        write_page(arguments.report, account)
    if arguments.csv:
        write_output(arguments.csv, nowcast.to_frame(CONFIDENCE).to_csv(lineterminator="\n"))
    if arguments.json:
        print_json(_as_dict(account))
        return
    head = f"{nowcast.log._provenance.reading}\n{account.standing()}"
    verdict = "" if arguments.no_backtest else f"\n{account.verdict()}"
    print(head, *map(aligned, tables), account.answer() + verdict, sep="\n\n")


def _row(stretch: Stretch) -> dict[str, Any]:
    reported, law, by_ladder = stretch
    return {
        "reported": reported,
        "unreported": law.mean(),
        "expected": reported + law.mean(),
        "interval": [reported + int(end) for end in law.interval(CONFIDENCE)],
        "chain_ladder": None if math.isnan(by_ladder) else reported + by_ladder,
    }


def _as_dict(account: Account) -> dict[str, Any]:
    """The number unreported comes first, with the keys of the other commands."""
    nowcast, law, reserve = account.nowcast, account.total.unreported, account.reserve
    levels, record = sorted({0.05, *account.levels, *LEVELS, *USUAL_LEVELS}), account.record
    return {
        **summary(law, levels),
        "error": law.error,
        "method": law.method,
        "backend": backend_name(),
        "now": nowcast.log._stamp(nowcast.now),
        "period": nowcast.period,
        "total": _row(account.total),
        "earlier": _row(account.earlier),
        "periods": [{"from": name, **_row(own)} for name, own in account.recent.items()],
        "delay": summary(nowcast.delay, levels),
        "reserve": reserve
        and {
            **summary(reserve, levels),
            "tvar": tvars(reserve, levels),
            "discount": account.discount,
            "error": reserve.error,
        },
        "backtest": record
        and {
            "dates": record.dates,
            "cover": dict(zip(map(repr, INTERVALS), record.covers, strict=True)),
            "mean_outcome": record.outcome,
            "mean_miss": record.miss,
            "mean_miss_of_chain_ladder": record.of_chain_ladder,
        },
        "warnings": account.warnings,
    }
