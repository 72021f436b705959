"""What a supervisor says about its job. `wpp status` shows it."""

from __future__ import annotations

import os
from typing import Any

from wpp_user.linux import arch
from wpp_user.options import Options
from wpp_user.state.origin import Origin
from wpp_user.supervisor.drain import Drain
from wpp_user.supervisor.post import Post
from wpp_user.tracking import writes


def report(post: Post, drain: Drain, origin: Origin, options: Options) -> dict[str, Any]:
    firmware = post.job.firmware
    last = max(firmware.generations(), key=lambda generation: generation.number, default=None)
    return {
        "store": os.fsdecode(post.directory.path),
        "command": [os.fsdecode(word) for word in origin.argv],
        "supervisor_pid": os.getpid(),
        "processes": [
            {
                "pid": each.pid,
                "inner_pid": each.inner,
                "name": os.fsdecode(each.name),
                "threads": len(each.tids),
            }
            for each in drain.processes()
        ],
        "started": origin.started_ns / 1e9,
        "restores": origin.restores,
        "isolated": post.job.isolated,
        "track": options.track,
        "tracking": writes.method().value,
        "draining": drain.is_on,
        "budget_seconds": drain.budget or options.budget,
        "predicted_seconds": drain.predicted_seconds(),
        "drained_bytes": firmware.counts().stored * arch.PAGE,
        "pending_bytes": drain.pending_pages() * arch.PAGE,
        "written_bytes": firmware.bytes_written,
        "last_generation": last.number if last else None,
        "last_saved": last.time_ns / 1e9 if last else None,
        "blockers": drain.blockers,
    }
