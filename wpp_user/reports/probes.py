"""Tries what a job needs of the kernel."""

from __future__ import annotations

import os

from wpp_user import background
from wpp_user.linux import namespaces, tracer
from wpp_user.supervisor import relay
from wpp_user.text import explain


def namespace_denial() -> str | None:
    """Why a job cannot have namespaces of its own here; None if it can."""
    return background.call(_try_namespaces)


def _try_namespaces() -> str | None:
    relay.take_over()
    tracer.start(intercept=False)
    try:
        no_lock = os.open(os.devnull, os.O_RDONLY)
        namespaces.Init(no_lock, isolated=True, shifts=dict.fromkeys(namespaces.CLOCKS, 0)).close()
    except namespaces.Denied as error:
        return explain(error)
    return None
