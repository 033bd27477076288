"""`varmesh paper`."""

from pathlib import Path

import click

from coordinator.runtime.interrupts import deferred_interrupts


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="Write the tables and figures here.",
)
@click.option("--quick", is_flag=True, help="Fewer draws and shorter runs.")
def paper(out: Path, quick: bool) -> None:
    """Reproduce the tables and figures of Šulc, Backhaus and Chertkov."""
    from rich.progress import Progress

    from coordinator.experiments.paper.reproduce import FILE_NAMES, FULL, QUICK, reproduce
    from coordinator.report import releases
    from coordinator.report.terminal import console
    from scenarios.outputs import OutputFolder

    effort, screen = QUICK if quick else FULL, console(stderr=True)
    with (
        OutputFolder(out, inputs=(), names=FILE_NAMES) as folder,
        deferred_interrupts() as interrupted,
        Progress(console=screen, transient=True) as bar,
    ):
        folder.adopt(releases.paper_files(out), FILE_NAMES)
        task = bar.add_task("", total=effort.work)

        def advance(doing: str, work: int) -> None:
            if interrupted():
                raise KeyboardInterrupt
            # A log shows no bar, so it gets a line for each part.
            if not screen.is_terminal and doing != bar.tasks[0].description:
                screen.print(f"{bar.tasks[0].percentage:3.0f}% {doing}")
            bar.update(task, description=doing, advance=work)

        files, entries = reproduce(effort, advance)
        for name, content in files.items():
            folder.write(name, content)
    within = sum(entry.within for entry in entries)
    click.echo(
        f"{within} of the paper's {len(entries)} values lie within the range of "
        f"{effort.draws} draws. Wrote {len(files)} files to {out}"
    )
