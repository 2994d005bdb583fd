"""The tables. Databases outlive releases, so never edit a migration: add one."""

# MIGRATIONS[n] takes a database from version n to n + 1. The version is in a table, so that a dump holds it.
MIGRATIONS = (
    """
    CREATE TABLE schema_version (version INTEGER NOT NULL);
    INSERT INTO schema_version VALUES (0);
    CREATE TABLE estimators (
        key INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        definition TEXT NOT NULL,
        snapshot TEXT
    );
    CREATE TABLE checkpoints (
        estimator INTEGER PRIMARY KEY REFERENCES estimators ON DELETE CASCADE,
        sequence INTEGER NOT NULL,
        settings TEXT NOT NULL,
        state TEXT NOT NULL
    );
    CREATE TABLE samples (
        estimator INTEGER NOT NULL REFERENCES estimators ON DELETE CASCADE,
        sequence INTEGER NOT NULL,
        sample TEXT NOT NULL,
        estimate TEXT NOT NULL,
        PRIMARY KEY (estimator, sequence)
    );
    CREATE TABLE write_test (filler BLOB);
    """,
    """
    ALTER TABLE estimators ADD COLUMN deleted INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE samples ADD COLUMN stored_at REAL;
    """,
    """
    CREATE TABLE rewinds (
        estimator INTEGER PRIMARY KEY REFERENCES estimators ON DELETE CASCADE,
        sequence INTEGER NOT NULL,
        estimate TEXT NOT NULL,
        stored_at REAL NOT NULL
    );
    """,
    "ALTER TABLE checkpoints ADD COLUMN control TEXT",
    """
    CREATE TABLE blocks (
        estimator INTEGER NOT NULL REFERENCES estimators ON DELETE CASCADE,
        last INTEGER NOT NULL,
        earliest REAL NOT NULL,
        latest REAL NOT NULL,
        troubles TEXT NOT NULL,
        PRIMARY KEY (estimator, last)
    ) WITHOUT ROWID;
    CREATE TABLE traces (
        estimator INTEGER NOT NULL,
        last INTEGER NOT NULL,
        variable TEXT NOT NULL,
        points BLOB NOT NULL,
        PRIMARY KEY (estimator, last, variable),
        FOREIGN KEY (estimator, last) REFERENCES blocks ON DELETE CASCADE
    );
    CREATE TABLE events (
        key INTEGER PRIMARY KEY,
        estimator INTEGER NOT NULL REFERENCES estimators ON DELETE CASCADE,
        kind TEXT NOT NULL,
        sequence INTEGER NOT NULL,
        event TEXT NOT NULL
    );
    CREATE INDEX events_by_kind ON events (estimator, kind, sequence);
    """,
)
