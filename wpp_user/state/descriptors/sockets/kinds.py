"""The kinds of socket, for the descriptor table."""

from __future__ import annotations

from wpp_user.state.descriptors.kind import Kind
from wpp_user.state.descriptors.sockets.tcp import Tcp, TcpSaver
from wpp_user.state.descriptors.sockets.tcp_restore import TcpRestorer

SOCKETS = [
    Kind(Tcp, TcpSaver, TcpRestorer),
]
