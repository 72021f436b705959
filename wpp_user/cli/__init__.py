"""A module for each command. They parse and print; wpp_user.api does the work."""
