"""The ``gradpush`` command. Each of its commands is a module with ``add_arguments`` and ``run``."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from .. import __version__

_COMMANDS = {
    "key": "print a new key for a job",
    "status": "show the sites of a running job. It needs the key in GRADPUSH_KEY",
    "paper": "run the paper's estimation benchmark and draw its figures",
    "topology": "report how well a topology mixes, or compare them all",
    "check": "under torchrun: test every mode on these ranks, and measure the links",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return the exit status: 0, or 1 for a failed verdict, or 2 for bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        options = _parser(arguments[0] if arguments else None).parse_args(arguments)
        return options.run(options)
    except (MemoryError, OSError) as error:
        print(f"gradpush: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Return a parser that has the arguments of the ``chosen`` command only, as most take seconds to import torch."""
    parser = argparse.ArgumentParser(prog="gradpush", description="Set up, watch and check gradient-push.")
    parser.add_argument("--version", action="version", version=f"torch-gradpush {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, text in _COMMANDS.items():
        command = commands.add_parser(name, help=text)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
