"""The routes that propose gains. `table` says which apply to a task, and in what order."""
