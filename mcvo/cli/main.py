"""`mcvo`: the table of commands, and the one place where a user's mistake becomes a message."""

import sys

import typer

from mcvo.cli import calibrate, rig
from mcvo.cli.check import check
from mcvo.cli.demo import demo
from mcvo.cli.evaluate import evaluate
from mcvo.cli.geotag import geotag
from mcvo.cli.live import live
from mcvo.cli.play import play
from mcvo.cli.recover import recover
from mcvo.cli.run import run
from mcvo.cli.simulate import SimulateCommand, simulate
from mcvo.cli.warmup import warmup
from mcvo.core.process import reduce_garbage_collection
from mcvo.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(demo)
app.command()(run)
app.command()(live)
app.command()(play)
app.command()(recover)
app.command()(warmup)
app.command()(check)
app.command(cls=SimulateCommand)(simulate)
app.command("eval")(evaluate)
app.command()(geotag)
app.add_typer(rig.app, name="rig")
app.add_typer(calibrate.app, name="calibrate")


@app.callback()
def _about() -> None:
    """Real-time visual odometry for multi-camera rigs."""


def main() -> None:
    """Run a command. Bad input ends in one line on stderr and exit status 1."""
    reduce_garbage_collection()
    try:
        app(prog_name="mcvo")
    except (InputError, OSError) as error:
        print(f"mcvo: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(1)
