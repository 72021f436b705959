"""Whole process persistence for stock Linux. The public interface is `wpp_user.api`."""

__version__ = "0.1.0"
