"""Who a job runs as."""

import os
import pwd
from dataclasses import dataclass


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @property
    def popen_options(self):
        if self.uid == os.geteuid():
            return {}
        return {"user": self.uid, "group": self.gid, "extra_groups": []}

    def own(self, path):
        os.chown(path, self.uid, self.gid, follow_symlinks=False)


def _ordinary_account():
    if os.geteuid() != 0:
        return CURRENT
    # Not nobody: an ID that a user namespace fails to map looks like nobody's, which would hide the fault.
    entry = pwd.getpwnam("games")
    return Account(entry.pw_uid, entry.pw_gid)


CURRENT = Account(os.geteuid(), os.getegid())
ROOT = Account(0, 0)
USER = _ordinary_account()
