"""`mcvo recover`: write the results of a killed run or flight from its flight log."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from mcvo.errors import InputError

_FOLDER = "The --out of the run or flight. FOLDER-2, FOLDER-3 and so on are recovered too."
_OUT = "Write here, and not beside the log. It is numbered if it holds a run."


def recover(
    folder: Annotated[Path, Argument(metavar="FOLDER", help=_FOLDER)],
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None,
) -> None:
    """Write the results of a run or flight that was killed, or lost its power."""
    from mcvo.cli.recovery import folders_with_logs, recover_folder

    has_failed = False
    for path in folders_with_logs(folder):
        try:
            recover_folder(path, out)
        except (InputError, OSError) as error:  # Go on with the other flights' logs.
            print(f"mcvo: {' '.join(str(error).split())}", file=sys.stderr)
            has_failed = True
    if has_failed:
        raise Exit(1)
