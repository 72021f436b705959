"""Every kind of descriptor that can be saved. The first that claims a description gets it."""

from __future__ import annotations

from wpp_user.state.descriptors import (
    file,
    inherited,
)
from wpp_user.state.descriptors.kind import Kind
from wpp_user.state.descriptors.sockets.kinds import SOCKETS

KINDS: list[Kind] = [
    inherited.KIND,
    file.KIND,
    *SOCKETS,
]
