"""Running estimators, each with its thread, record and history. Nothing here knows of HTTP."""
