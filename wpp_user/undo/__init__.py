"""The undo record: what the job does to files after a save, so that they can go back with its memory.

See docs/files.md for what users see, and docs/undo-record.md for how it works.
"""
