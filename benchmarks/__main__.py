from importlib import import_module

import click

BENCHMARKS = (
    "release", "admm",
    "commands", "rounds", "optimum", "algorithms", "trips", "growth", "dashboard", "tracking",
    "delays", "feedback", "curtailment", "verdicts", "positions", "three_phase", "online",
)  # fmt: skip


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(BENCHMARKS))
@click.option("--repeats", type=click.IntRange(min=1), default=3, show_default=True)
def main(names: tuple[str, ...], repeats: int) -> None:
    """Run the named benchmarks, or all. They need the machine to themselves."""
    for name in names or BENCHMARKS:
        click.echo(f"## {name}\n")
        click.echo(import_module(f"benchmarks.{name}").measure(repeats) + "\n")


if __name__ == "__main__":
    main()
