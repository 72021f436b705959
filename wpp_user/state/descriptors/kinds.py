"""Every kind of descriptor that can be saved.

The first that claims a description gets it. They finish in this order too, so those that watch others
come last.
"""

from __future__ import annotations

from wpp_user.state.descriptors import (
    epoll,
    eventfd,
    file,
    inherited,
    inotify,
    pidfd,
    pipes,
    ptys,
    signalfd,
    timerfd,
)
from wpp_user.state.descriptors.kind import Kind
from wpp_user.state.descriptors.sockets.kinds import SOCKETS

KINDS: list[Kind] = [
    inherited.KIND,
    pipes.KIND,
    ptys.KIND,
    eventfd.KIND,
    timerfd.KIND,
    signalfd.KIND,
    pidfd.KIND,
    *SOCKETS,
    file.KIND,  # After the sockets, whose files it may have open with O_PATH.
    inotify.KIND,
    epoll.KIND,
]
