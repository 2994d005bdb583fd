"""Running estimators, each with its thread and history. Nothing here knows of HTTP."""
