"""What the tests share."""

from tests.support.accounts import ROOT, USER, Account
from tests.support.compiler import PROGRAMS, compile_c
from tests.support.job import BIN, FAILED, PERSISTED, Job
from tests.support.redis import Redis
from tests.support.waiting import free_port, is_gone, wait_for

__all__ = [
    "BIN",
    "FAILED",
    "PERSISTED",
    "PROGRAMS",
    "ROOT",
    "USER",
    "Account",
    "Job",
    "Redis",
    "compile_c",
    "free_port",
    "is_gone",
    "wait_for",
]
