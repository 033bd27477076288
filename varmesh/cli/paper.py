"""`varmesh paper`."""

from pathlib import Path

import click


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
    raise click.ClickException("varmesh paper cannot make its tables and figures yet")
