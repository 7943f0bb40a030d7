-- Times are in milliseconds since 1970. Ids are never used twice.

CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    cause TEXT NOT NULL,
    state TEXT NOT NULL,
    request TEXT NOT NULL,
    queued_at INTEGER NOT NULL,
    started_at INTEGER,
    finished_at INTEGER,
    error TEXT,
    summary TEXT,
    findings INTEGER,
    report TEXT
);
CREATE INDEX jobs_by_kind ON jobs (kind, id);
CREATE INDEX jobs_by_end ON jobs (finished_at);
CREATE INDEX jobs_by_state ON jobs (kind, state, finished_at);

CREATE TABLE findings (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    state TEXT NOT NULL,
    first_seen INTEGER NOT NULL,
    last_seen INTEGER NOT NULL,
    closed_at INTEGER,
    first_job INTEGER NOT NULL,
    last_job INTEGER NOT NULL,
    finding TEXT NOT NULL
);
CREATE INDEX findings_by_state ON findings (state, id);
CREATE INDEX findings_by_end ON findings (closed_at);

CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at INTEGER NOT NULL,
    body TEXT NOT NULL
);

CREATE TABLE webhooks (
    digest TEXT PRIMARY KEY,
    delivered INTEGER NOT NULL
);

CREATE TABLE topology (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    body TEXT NOT NULL
);

CREATE TABLE rules (
    dpid TEXT PRIMARY KEY,
    body TEXT NOT NULL
);
