"""The undo record: files go back with memory."""
