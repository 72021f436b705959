"""wpp-run"""

import argparse
import os

from wpp_user.cli import common
from wpp_user.supervisor import main as supervisor
from wpp_user.supervisor.relay import end_as


def main() -> int:
    parser = common.parser()
    common.add_options(parser)
    for word in ("resume", "fresh"):
        parser.add_argument(f"--{word}", dest="existing", action="store_const", const=word, default="refuse")
    parser.add_argument("command", nargs=argparse.REMAINDER, type=os.fsencode)
    given = parser.parse_args()
    argv = given.command[given.command[0] == b"--" :]
    return end_as(
        common.guarded(
            lambda: supervisor.run(
                common.job(given, bool, os.path.basename(argv[0])),
                argv,
                common.changes(given),
                common.Printer(),
                existing=given.existing,
                device=given.device,
                changed_files=given.changed_files,
                detach=given.detach,
            )
        )
    )
