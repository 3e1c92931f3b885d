"""What every layer stands on: pytrees, checks, shapes, settings, and what an object can do."""
