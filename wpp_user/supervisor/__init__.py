"""The process that runs a job: launch, event loop, drain and triggers."""
