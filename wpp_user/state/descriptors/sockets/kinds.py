"""The kinds of socket, for the descriptor table."""

from __future__ import annotations

from wpp_user.state.descriptors.kind import Kind
from wpp_user.state.descriptors.sockets.other import Netlink, NetlinkRestorer, NetlinkSaver
from wpp_user.state.descriptors.sockets.packet import Packet, PacketRestorer, PacketSaver
from wpp_user.state.descriptors.sockets.tcp import Tcp, TcpSaver
from wpp_user.state.descriptors.sockets.tcp_restore import TcpRestorer
from wpp_user.state.descriptors.sockets.udp import Udp, UdpRestorer, UdpSaver
from wpp_user.state.descriptors.sockets.unix import Unix, UnixSaver
from wpp_user.state.descriptors.sockets.unix_restore import UnixRestorer

SOCKETS = [
    Kind(Tcp, TcpSaver, TcpRestorer),
    Kind(Udp, UdpSaver, UdpRestorer),
    Kind(Unix, UnixSaver, UnixRestorer),
    Kind(Packet, PacketSaver, PacketRestorer),
    Kind(Netlink, NetlinkSaver, NetlinkRestorer),
]
