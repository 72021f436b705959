"""wpp-trigger"""

from wpp_user.cli import common
from wpp_user.control import client, triggers


def main() -> int:
    parser = common.parser()
    parser.add_argument("trigger")
    given = parser.parse_args()

    def work() -> int:
        with client.Connection.to(common.job(given, client.is_running)) as connection:
            connection.ask(triggers.parse(given.trigger))
        return 0

    return common.guarded(work)
