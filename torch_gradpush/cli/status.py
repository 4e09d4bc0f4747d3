"""``gradpush status``."""

import argparse
import json
import sys

from ..site import table
from ..site.status import read_status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="HOST:PORT", help="any site that listens")
    parser.add_argument("--json", action="store_true", help="print the table as JSON")


def run(options: argparse.Namespace) -> int:
    try:
        sites = read_status(options.address)
    except ValueError as error:
        print(f"gradpush: {error}", file=sys.stderr)
        return 2
    print(json.dumps(sites, indent=2) if options.json else "\n".join(table.as_lines(sites)))
    return 0
