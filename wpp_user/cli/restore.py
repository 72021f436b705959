"""wpp-restore"""

import os

from wpp_user.cli import common
from wpp_user.supervisor import main as supervisor
from wpp_user.supervisor.relay import end_as


def main() -> int:
    parser = common.parser()
    common.add_options(parser)
    parser.add_argument("--generation", type=int)
    parser.add_argument("program", nargs="?", type=os.fsencode)
    given = parser.parse_args()
    return end_as(
        common.guarded(
            lambda: supervisor.restore(
                common.job(given, bool),
                common.changes(given),
                common.Printer(),
                program=given.program,
                generation=given.generation,
                device=given.device,
                changed_files=given.changed_files,
                detach=given.detach,
            )
        )
    )
