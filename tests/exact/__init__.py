"""Random work against a running drain, and then a byte-for-byte comparison of the restored memory."""
