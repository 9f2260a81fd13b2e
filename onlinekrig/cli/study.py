"""`onlinekrig study`: design loops at the bench, and around a program.

Each function imports the library when it runs, since help must not wait for NumPy, dask or matplotlib.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from onlinekrig.cli import console, variation
from onlinekrig.cli.options import AsJson, Scheduler, TableOptions, with_option_groups
from onlinekrig.cli.study_flags import StudyOptions, factors_of, spec_of, values_of
from onlinekrig.errors import InputError

if TYPE_CHECKING:
    from onlinekrig.design.study import Study
    from onlinekrig.design.trials import Trial
    from onlinekrig.tables.table import Origin

app = Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Design experiments: ask what to run, tell what came of it."
)
Folder = Annotated[Path, Argument(help="The folder that holds the study.", show_default=False)]
Fixed = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Repeat it: hold a factor at this value.")]
Out = Annotated[Path | None, Option(help="Write to this file, not to standard output.")]


@app.command()
@with_option_groups
def new(folder: Folder, options: StudyOptions) -> None:
    """Start a study in a folder. Repeating it is safe."""
    from onlinekrig.design.study import headline_of, study_on
    from onlinekrig.design.study_log import open_study

    spec = spec_of(options)
    plan = spec.plan()
    _warn_of(plan.notes.lines())
    plan, journal = open_study(folder, plan, any_seed=spec.seed is None)
    console.say(f"{folder}: {headline_of(study_on(plan, journal))}")


@app.command()
def ask(
    folder: Folder,
    count: Annotated[int, Option("--count", "-n", min=1, help="How many trials.")] = 1,
    out: Out = None,
    digits: Annotated[int | None, Option(help="Of each continuous factor's range. The default is 4.")] = None,
    fixed: Fixed = None,
    same: Annotated[
        list[str] | None, Option(metavar="NAME", help="Choose one value of it for all these trials.")
    ] = None,
) -> None:
    """Write the next trials as CSV or xlsx, with empty columns for their results."""
    from onlinekrig.cli import study_sheets
    from onlinekrig.design.bench.sheet_digits import SHEET_DIGITS
    from onlinekrig.design.bench.trial_rows import columns_of
    from onlinekrig.design.choosing.contexts import fixed_in
    from onlinekrig.design.study import plan_of

    study = _open(folder)
    study_sheets.check_output(study, out, study_sheets.SHEET_ENDINGS)
    with study_sheets.sheet_writer(out) as write:  # opened first, so that no trial is left pending for a bad path
        with console.progress("Choosing"):
            trials = study.ask(
                count, fixed=fixed_in(fixed or ()), same=same or (), digits=SHEET_DIGITS if digits is None else digits
            )
        columns = columns_of(plan_of(study), trials, earlier=study.trials)
        write({name: cells for name, cells in columns.items() if name not in ("status", "reason")})
    if len(trials) < count:
        console.say(f"warning: only {len(trials)} of {count} trials, as every other allowed point is taken")


@app.command()
@with_option_groups
def tell(
    folder: Folder,
    options: TableOptions,
    table: Annotated[str | None, Argument(help="A filled-in sheet, or earlier results.", show_default=False)] = None,
    trial: Annotated[int | None, Option("--id", help="The one trial to tell, in place of a table.")] = None,
    value: Annotated[
        list[str] | None, Option(metavar="[NAME=]NUMBER", help="Its result; repeat it for each response.")
    ] = None,
    failed: Annotated[bool, Option("--failed", help="It gave no result.")] = False,
    reason: Annotated[str, Option(help="Why it failed.", show_default=False)] = "",
    replace: Annotated[bool, Option("--replace", help="Correct results that were told before.")] = False,
    std: Annotated[
        list[str] | None, Option(metavar="[NAME=]NUMBER", help="The error bar of a --value, as a standard deviation.")
    ] = None,
) -> None:
    """Record results, all or none. Repeating it is safe."""
    if table is not None:
        is_complete = trial is None and not value and not failed and not reason
    elif failed:
        is_complete = trial is not None and not value
    else:
        is_complete = trial is not None and bool(value) and not reason
    if not is_complete or (std and not value):
        raise InputError("give a table, or --id with --value, or --id with --failed and perhaps --reason")
    from onlinekrig.cli.study_sheets import read_sheet
    from onlinekrig.design.study import plan_of

    study = _open(folder)
    if table is not None:
        rows, origin = read_sheet(study, table, options)
        _record(study, rows, replace, origin)
    elif failed:
        _record(study, [{"id": trial, "status": "failed", "reason": reason}], replace)
    else:
        responses = plan_of(study).responses
        values = values_of(value or (), responses)
        errors = values_of(std or (), list(values), "--std")
        _record(study, [{"id": trial, **values, **{f"{name}_std": each for name, each in errors.items()}}], replace)


@app.command()
def withdraw(
    folder: Folder,
    trials: Annotated[list[int], Option("--id", help="The trial to take back; repeat it.", show_default=False)],
    reason: Annotated[str, Option(help="Why.", show_default=False)] = "",
    replace: Annotated[bool, Option("--replace", help="Allow it for trials that have ended.")] = False,
) -> None:
    """Take trials back without a verdict, so that their points may be suggested again."""
    _record(_open(folder), [{"id": each, "status": "withdrawn", "reason": reason} for each in trials], replace)


@app.command()
def change(
    folder: Folder,
    factor: Annotated[list[str], Option(metavar="NAME=...", help="Repeat it: a factor in full, as for new.")],
) -> None:
    """Give factors other ranges, steps or levels. No result is lost, and repeating it is safe."""
    from onlinekrig.design.study import space_changed

    for remark in space_changed(_open(folder), factors_of(factor)):
        console.say(f"warning: {remark}")
    console.say(f"{folder} now has {'; '.join(factor)}")


@app.command()
@with_option_groups
def show(
    folder: Folder,
    varied: variation.VariationOptions,
    as_json: AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="List every trial, in the form that tell reads.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the front, or the progress and each factor's effect.")] = None,
    out: Out = None,
) -> None:
    """Report the best point, its uncertainty, whether more runs will pay, and which factors matter."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    from onlinekrig.cli.study_sheets import REPORT_ENDINGS, SHEET_ENDINGS, check_output, ending_of, sheet_writer
    from onlinekrig.design.bench.trial_rows import columns_of
    from onlinekrig.design.study import plan_of
    from onlinekrig.design.study_tables import summary_of

    study = _open(folder)
    as_sheet = as_csv or (not as_json and ending_of(out) in SHEET_ENDINGS)
    if as_sheet and varied.are_given:
        raise InputError("a sheet lists the trials, and has no place for distributions or probabilities")
    check_output(study, out, SHEET_ENDINGS if as_sheet else REPORT_ENDINGS)
    if plot:
        with console.progress("Drawing"):
            study.plot(plot)
    if as_sheet:
        with sheet_writer(out) as write:
            write(columns_of(plan_of(study), study.trials))
    else:
        summary, found = summary_of(study), variation.of_study(study, varied, as_json)
        further = "" if as_json else console.printable(found.as_text())
        with console.output(out) as file:
            print(_formatted(summary | found.as_keys(), as_json) + further, file=file)


@app.command()
def best(folder: Folder, fixed: Fixed = None, as_json: AsJson = False) -> None:
    """Report the best settings for a context, which may never have been run."""
    from onlinekrig.design.study_tables import best_in

    answer = best_in(_open(folder), fixed or ())
    found = answer["best"]
    if as_json:
        print(json.dumps(answer, indent=2))
    elif found is None:
        print("no settings can be recommended yet")
    else:
        source = "never run" if found["id"] is None else f"trial {found['id']} gave {found['value']:.6g}"
        expected = f"; expected {found['mean']:.6g} ± {found['std']:.2g} (one std)" if found["std"] else ""
        print(console.printable(f"{_pairs(found['params'])}\n{source}{expected}"))


@app.command()
def run(
    folder: Folder,
    command: Annotated[
        list[str], Argument(help="After --. {name} stands for a factor's value and {id} for the trial's id.")
    ],
    trials: Annotated[int, Option("--trials", "-n", min=0, help="Go on until the study has this many finished.")] = 20,
    workers: Annotated[
        int | None, Option(min=1, help="Runs at a time. The default is one, or the threads of --scheduler.")
    ] = None,
    timeout: Annotated[str | None, Option(metavar="DURATION", help="End a run after this long: 90, 15min, 2h.")] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run a program for each trial. Its last line of output is the result: a number or a JSON object."""
    from onlinekrig.design.study_tables import summary_of
    from onlinekrig.field.columns import is_number
    from onlinekrig_workers import cluster, evaluations

    study = _open(folder)
    jobs = evaluations.command_jobs(study, command, here=scheduler is None)
    limit = float(timeout) if timeout and is_number(timeout) else timeout
    ran = 0
    with ExitStack() as stack:
        client = scheduler and stack.enter_context(closing(cluster.connect(scheduler)))
        ended = evaluations.evaluate(study, jobs, trials, workers=workers, timeout=limit, client=client)
        for trial in stack.enter_context(closing(ended)):
            console.say(_trial_line(trial))
            ran += 1
    summary = summary_of(study)
    finished = summary["done"] + summary["failed"]
    if finished < trials:
        console.say(f"stopped at {finished} trials, as every allowed point is taken")
    elif not ran:
        console.say(f"the study already has {finished} finished trials; raise --trials to go on")
    print(_formatted(summary, as_json))
    if ran and not summary["done"]:
        console.say("error: every run failed")
        raise Exit(1)


def _open(folder: Path) -> "Study":
    from onlinekrig.design.study import Study

    return Study.open(folder)


def _record(study: "Study", rows: list[dict[str, Any]], replace: bool, origin: "Origin | None" = None) -> None:
    """Tell the rows of a table, or else those that options make up, and say what came of them."""
    from onlinekrig.design.notes import EMPTY_ROW
    from onlinekrig.design.study import told_to

    before = study.trials
    try:
        with origin.located() if origin else nullcontext():
            told, notes = told_to(study, lambda teller: teller.tell_rows(rows), replace)
    except InputError as error:
        raise InputError(re.sub(r"^row \d+: ", "", _in_own_terms(str(error)))) from None
    remarks = notes.without(EMPTY_ROW)  # the tally counts those
    _warn_of(remarks.lines(origin) if origin else remarks.rows_by_text)
    console.say(_tally(before, told, len(notes.rows_by_text.get(EMPTY_ROW, ()))))


def _in_own_terms(message: str) -> str:
    return message.replace("ask to replace it", "give --replace")


def _warn_of(lines: Iterable[str]) -> None:
    for line in lines:
        console.say(f"warning: {_in_own_terms(line)}")


def _tally(before: Sequence["Trial"], told: Sequence["Trial"], empty_rows: int) -> str:
    """What came of the rows that were told, as in "3 recorded, 1 failed"."""
    changed = [trial for trial in told if trial.id >= len(before) or trial != before[trial.id]]
    statuses = [trial.status for trial in changed]
    unusable = {"failed": "failed", "withdrawn": "withdrawn", "aside": "set aside"}
    others = {what: statuses.count(status) for status, what in unusable.items()}
    parts = [f"{len(changed) - sum(others.values())} recorded"]
    others |= {"known already": len(told) - len(changed), "without a result": empty_rows}
    parts += [f"{count} {what}" for what, count in others.items() if count]
    return ", ".join(parts)


def _trial_line(trial: "Trial") -> str:
    reason_on_one_line = " ".join(trial.reason.split())
    outcome = _pairs(trial.values) if trial.status == "done" else f"failed: {reason_on_one_line}"
    return f"trial {trial.id}: {_pairs(trial.params)} -> {outcome}"


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_brief(value)}" for name, value in values.items())


def _brief(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _expectations(member: Mapping[str, Any]) -> str:
    """Each goal of a trial on the front: as measured, or under noise as expected, with one standard deviation."""
    return ", ".join(
        f"{name} ≈ {mean:.6g} ± {member['stds'][name]:.2g}" if member["stds"][name] else f"{name} = {mean:.6g}"
        for name, mean in member["means"].items()
    )


def _formatted(summary: Mapping[str, Any], as_json: bool) -> str:
    return json.dumps(summary, indent=2) if as_json else _report(summary)


def _report(summary: Mapping[str, Any]) -> str:
    """The summary of a study as a few labelled lines."""
    from onlinekrig.design.goals import aims_of, goal_from_spec, in_words
    from onlinekrig.design.trials import STATUSES

    goal = summary["goal"]
    response = summary["responses"][0]
    aims = aims_of(goal_from_spec(goal), response)
    best = summary["best"]
    counts = [f"{summary[status]} {status}" for status in STATUSES if summary[status]]
    lines = {
        "goal": in_words(aims)
        or (f"{goal} {response}" if isinstance(goal, str) else f"find where {response} = {goal['contour']:g}"),
        "trials": ", ".join(counts) or "none",
    }
    versions = summary["versions"]
    if versions:
        runs = [
            f"{each['runs']} × {each['level']} at {each['cost']:g}" for each in map(versions.get, ("cheap", "real"))
        ]
        lines["spent"] = f"{summary['spent']:g}: {', '.join(runs)}"
    if summary["front"]:
        lines["best"] = f"trial {best['id']}, the most balanced of the front: {_expectations(best)}"
        lines["at"] = _pairs(best["params"])
        members = [
            f"trial {each['id']}: {_expectations(each)} at {_pairs(each['params'])}" for each in summary["front"]
        ]
        lines["front"] = f"\n{'':<9}".join(members)
    elif best:
        lines["best"] = f"trial {best['id']}: {response} = {best['value']:.6g}"
        if best["std"]:
            lines["best"] += f"; expected {best['mean']:.6g} ± {best['std']:.2g} (one std)"
        lines["at"] = _pairs(best["params"])
    elif aims and summary["done"]:
        measured = "has every goal measured and " if len(aims) > 1 else ""
        lines["best"] = f"none: no {'real ' if versions else ''}result {measured}keeps the limits and constraints"
    lines["outlook"] = summary["outlook"]["text"]
    return console.printable("\n".join(f"{name:<9}{text}" for name, text in lines.items()))
