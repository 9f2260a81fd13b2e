"""`onlinekrig study`: design loops at the bench, and around a program."""

import json
from collections.abc import Mapping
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
    from onlinekrig.design.study import Study
    from onlinekrig.design.study_log import open_study

    spec = spec_of(options)
    study = Study._on(*open_study(folder, spec.plan(), any_seed=spec.seed is None))
    console.say(f"{folder}: {repr(study).removeprefix('<Study ').removesuffix('>')}")


@app.command()
def ask(
    folder: Folder, count: Annotated[int, Option("--count", "-n", min=1, help="How many trials.")] = 1, out: Out = None
) -> None:
    """Write the next trials as CSV, with empty columns for their results."""
    from onlinekrig.design.study_tables import write_sheet

    study = _open(folder)
    _check_sheet_output(study, out)
    with console.output(out) as file:  # opened first, so that no trial is left pending for a bad path
        with console.progress("Choosing"):
            trials = study.ask(count)
        write_sheet(study._plan, trials, file, with_status=False)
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
    by_id = trial is not None and table is None and bool(value) != failed and (failed or not reason)
    if not by_id and (table is None or trial is not None or value or failed or reason):
        raise InputError("give a table, or --id with --value, or --id with --failed and perhaps --reason")
    study = _open(folder)
    before, origin = study.trials, None
    if table is not None:
        from onlinekrig.tables.reading import warn_of

        rows, origin = _read_sheet(study, table, options)
        warn_of(origin)
    elif failed:
        rows = [{"id": trial, "status": "failed", "reason": reason}]
    else:
        rows = [{"id": trial, **values_of(value or (), study._plan.responses)}]
    try:
        with origin.located() if origin else nullcontext():
            told = study.tell_table(rows, replace=replace)
    except InputError as error:
        message = str(error).replace("ask to replace it", "give --replace")
        raise InputError(message.removeprefix("row 0: ")) from None
    fresh = [each for each in told if each.id >= len(before) or each != before[each.id]]
    counts = {
        "failed": sum(each.status == "failed" for each in fresh),
        "known already": len(told) - len(fresh),
        "without a result": len(rows) - len(told),
    }
    notes = "".join(f", {count} {what}" for what, count in counts.items() if count)
    console.say(f"{len(fresh) - counts['failed']} recorded{notes}")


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
    from onlinekrig.design.study_tables import summary_of, write_sheet

    study = _open(folder)
    _check_sheet_output(study, out)
    if plot:
        from onlinekrig.plots import figures, study_plots

        figures.check_picture_path(plot)
        with console.progress("Drawing"):
            figures.save_figure(study_plots.study_figure(study), plot)
    with console.output(out) as file:
        if as_csv:
            write_sheet(study._plan, study.trials, file)
        else:
            summary = summary_of(study)
            print(json.dumps(summary, indent=2) if as_json else _report(summary), file=file)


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

    study, ran = _open(folder), []
    jobs = evaluations.command_jobs(study, command, here=scheduler is None)
    limit = float(timeout) if timeout and is_number(timeout) else timeout
    with ExitStack() as stack:
        client = scheduler and stack.enter_context(closing(cluster.connect(scheduler)))
        for trial in stack.enter_context(closing(evaluations.evaluate(study, jobs, trials, workers, limit, client))):
            outcome = _pairs(trial.values) if trial.status == "done" else f"failed: {' '.join(trial.reason.split())}"
            console.say(f"trial {trial.id}: {_pairs(trial.params)} -> {outcome}")
            ran.append(trial.status)
    summary = summary_of(study)
    finished = summary["done"] + summary["failed"]
    if finished < trials:
        console.say(f"stopped at {finished} trials, as every allowed point is taken")
    elif not ran:
        console.say(f"the study already has {finished} finished trials; raise --trials to go on")
    print(json.dumps(summary, indent=2) if as_json else _report(summary))
    if ran and not summary["done"]:
        console.say("error: every run failed")
        raise Exit(1)


def _open(folder: Path) -> "Study":
    from onlinekrig.design.study import Study

    return Study.open(folder)


def _read_sheet(study: "Study", source: str, options: TableOptions) -> tuple[list[dict[str, Any]], "Origin"]:
    from onlinekrig.design import study_tables
    from onlinekrig.tables import reading, values

    columns, style = study_tables.of_study(study._plan), options.style()
    table = reading.open_table(source, columns, style)
    if not {study._plan.response, "status"} & set(table.select(columns)):
        raise table.lacks(study._plan.response)
    return study_tables.results_of(study._plan, reading.as_records(table, values.Values(columns, style))), table.origin


def _check_sheet_output(study: "Study", out: Path | None) -> None:
    """A day's results must not be lost to the next sheet of the same name."""
    console.check_output(out)
    if out is None or not out.is_file():
        return
    from onlinekrig.design import study_tables
    from onlinekrig.field.columns import label
    from onlinekrig.tables import reading

    columns = study_tables.of_study(study._plan)
    try:  # as cells, since a result that `tell` would refuse must not be lost either
        cells = reading.open_table(str(out), columns, TableOptions().style()).select(columns)
    except InputError:
        return
    waiting = {str(trial.id) for trial in study.trials if trial.status in ("pending", "expired")}
    for trial, result in zip(cells.get("id", ()), cells.get(study._plan.response, ()), strict=False):
        if label(trial).strip() in waiting and str(result).strip() not in ("", "nan", "None"):
            raise InputError(f"{out} has results that were not told yet; tell them, or give --out another name")


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {f'{v:.6g}' if isinstance(v, float) else v}" for name, v in values.items())


def _report(summary: Mapping[str, Any]) -> str:
    goal, response, best = summary["goal"], summary["responses"][0], summary["best"]
    counts = [f"{summary[status]} {status}" for status in ("done", "failed", "pending", "expired") if summary[status]]
    lines = {
        "goal": f"{goal} {response}" if isinstance(goal, str) else f"find where {response} = {goal['contour']:g}",
        "trials": ", ".join(counts) or "none",
    }
    if best:
        believed = f"; expected {best['mean']:.6g} ± {best['std']:.2g} (one std)" if best["std"] else ""
        lines["best"] = f"trial {best['id']}: {response} = {best['value']:.6g}{believed}"
        lines["at"] = _pairs(best["params"])
    elif goal in ("minimize", "maximize") and summary["done"]:
        lines["best"] = "none: no result keeps the limits and constraints"
    lines["outlook"] = summary["outlook"]["text"]
    return console.printable("\n".join(f"{name:<9}{text}" for name, text in lines.items()))
