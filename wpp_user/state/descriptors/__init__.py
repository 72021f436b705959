"""Open files of every kind. `kind` says what a module for a new kind consists of."""
