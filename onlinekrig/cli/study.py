"""`onlinekrig study`: design loops at the bench, and around a program.

Each function imports the library when it runs, since help must not wait for NumPy, dask or matplotlib.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from onlinekrig.cli import console
from onlinekrig.cli.options import AsJson, Scheduler, TableOptions, with_option_groups
from onlinekrig.cli.study_flags import StudyOptions, spec_of, values_of
from onlinekrig.errors import InputError

if TYPE_CHECKING:
    from onlinekrig.design.study import Study
    from onlinekrig.design.trials import Trial
    from onlinekrig.tables.table import Origin

app = Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Design experiments: ask what to run, tell what came of it."
)
Folder = Annotated[Path, Argument(help="The folder that holds the study.", show_default=False)]
Out = Annotated[Path | None, Option(help="Write to this file, not to standard output.")]


@app.command()
@with_option_groups
def new(folder: Folder, options: StudyOptions) -> None:
    """Start a study in a folder. Repeating it is safe."""
    from onlinekrig.design.study import headline_of, study_on
    from onlinekrig.design.study_log import open_study

    spec = spec_of(options)
    plan, journal = open_study(folder, spec.plan(), any_seed=spec.seed is None)
    console.say(f"{folder}: {headline_of(study_on(plan, journal))}")


@app.command()
def ask(
    folder: Folder, count: Annotated[int, Option("--count", "-n", min=1, help="How many trials.")] = 1, out: Out = None
) -> None:
    """Write the next trials as CSV, with empty columns for their results."""
    from onlinekrig.design.study import plan_of
    from onlinekrig.design.study_tables import write_sheet

    study = _open(folder)
    _check_sheet_output(study, out)
    with console.output(out) as file:  # opened first, so that no trial is left pending for a bad path
        with console.progress("Choosing"):
            trials = study.ask(count)
        write_sheet(plan_of(study), trials, file, with_status=False)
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
        list[str] | None, Option(metavar="[NAME=]NUMBER", help="Its result; repeat it for limits.")
    ] = None,
    failed: Annotated[bool, Option("--failed", help="It gave no result.")] = False,
    reason: Annotated[str, Option(help="Why it failed.", show_default=False)] = "",
    replace: Annotated[bool, Option("--replace", help="Correct results that were told before.")] = False,
) -> None:
    """Record results, all or none. Repeating it is safe."""
    if table is not None:
        is_complete = trial is None and not value and not failed and not reason
    elif failed:
        is_complete = trial is not None and not value
    else:
        is_complete = trial is not None and bool(value) and not reason
    if not is_complete:
        raise InputError("give a table, or --id with --value, or --id with --failed and perhaps --reason")
    from onlinekrig.design.study import plan_of

    study = _open(folder)
    before = study.trials
    origin = None
    if table is not None:
        rows, origin = _read_sheet(study, table, options)
    elif failed:
        rows = [{"id": trial, "status": "failed", "reason": reason}]
    else:
        rows = [{"id": trial, **values_of(value or (), plan_of(study).responses)}]
    try:
        with origin.located() if origin else nullcontext():
            told = study.tell_table(rows, replace=replace)
    except InputError as error:  # in the command's own terms
        message = str(error).replace("ask to replace it", "give --replace")
        raise InputError(message.removeprefix("row 0: ")) from None
    console.say(_tally(before, told, len(rows)))


@app.command()
def show(
    folder: Folder,
    as_json: AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="List every trial, in the form that tell reads.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the progress and each factor's effect in this picture.")] = None,
    out: Out = None,
) -> None:
    """Report the best point, its uncertainty, and whether more runs will pay."""
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    from onlinekrig.design.study import plan_of
    from onlinekrig.design.study_tables import summary_of, write_sheet

    study = _open(folder)
    _check_sheet_output(study, out)
    if plot:
        _draw(study, plot)
    with console.output(out) as file:
        if as_csv:
            write_sheet(plan_of(study), study.trials, file)
        else:
            print(_formatted(summary_of(study), as_json), file=file)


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


def _draw(study: "Study", path: Path) -> None:
    from onlinekrig.design.study_picture import study_figure
    from onlinekrig.plots.figures import check_picture_path, save_figure

    check_picture_path(path)
    with console.progress("Drawing"):
        save_figure(study_figure(study), path)


def _read_sheet(study: "Study", source: str, options: TableOptions) -> tuple[list[dict[str, Any]], "Origin"]:
    """The rows of a table for `Study.tell_table`, and where in the file each came from."""
    from onlinekrig.design import study_tables
    from onlinekrig.design.study import plan_of
    from onlinekrig.tables import reading
    from onlinekrig.tables.values import Values

    plan = plan_of(study)
    columns = study_tables.of_study(plan)
    style = options.style()
    table = reading.open_table(source, columns, style)
    present = table.select(columns)
    if plan.response not in present and "status" not in present:
        raise table.lacks(plan.response)
    rows = study_tables.results_of(plan, reading.as_records(table, Values(columns, style)))
    reading.warn_of(table.origin)
    return rows, table.origin


def _check_sheet_output(study: "Study", out: Path | None) -> None:
    """Refuse to overwrite a sheet that holds results which the study still waits for."""
    console.check_output(out)
    if out is None or not out.is_file():
        return
    from onlinekrig.design import study_tables
    from onlinekrig.design.study import plan_of
    from onlinekrig.design.trials import WAITING, with_status
    from onlinekrig.field.columns import label
    from onlinekrig.tables import reading

    plan = plan_of(study)
    columns = study_tables.of_study(plan)
    try:  # as cells, since a result that `tell` would refuse must not be lost either
        cells = reading.open_table(str(out), columns, TableOptions().style()).select(columns)
    except InputError:
        return
    waiting = {str(trial.id) for trial in with_status(study.trials, *WAITING)}
    for trial_id, result in zip(cells.get("id", ()), cells.get(plan.response, ()), strict=False):
        is_filled_in = str(result).strip() not in ("", "nan", "None")
        if is_filled_in and label(trial_id).strip() in waiting:
            raise InputError(f"{out} has results that were not told yet; tell them, or give --out another name")


def _tally(before: Sequence["Trial"], told: Sequence["Trial"], row_count: int) -> str:
    """What came of the rows that were told, as in "3 recorded, 1 failed"."""
    changed = [trial for trial in told if trial.id >= len(before) or trial != before[trial.id]]
    failures = [trial for trial in changed if trial.status == "failed"]
    others = {
        "failed": len(failures),
        "known already": len(told) - len(changed),
        "without a result": row_count - len(told),
    }
    parts = [f"{len(changed) - len(failures)} recorded"]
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


def _formatted(summary: Mapping[str, Any], as_json: bool) -> str:
    return json.dumps(summary, indent=2) if as_json else _report(summary)


def _report(summary: Mapping[str, Any]) -> str:
    """The summary of a study as a few labelled lines."""
    from onlinekrig.design.trials import STATUSES

    goal = summary["goal"]
    response = summary["responses"][0]
    best = summary["best"]
    counts = [f"{summary[status]} {status}" for status in STATUSES if summary[status]]
    lines = {
        "goal": f"{goal} {response}" if isinstance(goal, str) else f"find where {response} = {goal['contour']:g}",
        "trials": ", ".join(counts) or "none",
    }
    if best:
        lines["best"] = f"trial {best['id']}: {response} = {best['value']:.6g}"
        if best["std"]:
            lines["best"] += f"; expected {best['mean']:.6g} ± {best['std']:.2g} (one std)"
        lines["at"] = _pairs(best["params"])
    elif goal in ("minimize", "maximize") and summary["done"]:
        lines["best"] = "none: no result keeps the limits and constraints"
    lines["outlook"] = summary["outlook"]["text"]
    return console.printable("\n".join(f"{name:<9}{text}" for name, text in lines.items()))
