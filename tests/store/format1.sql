-- A store as format 1 wrote it. Every later release must open this; never edit it.
PRAGMA application_id = 1129148270;
PRAGMA user_version = 1;
CREATE TABLE instances (
    subject TEXT NOT NULL,
    instance TEXT NOT NULL,
    stamp TEXT NOT NULL,
    unsettled INTEGER NOT NULL,
    due REAL,
    record TEXT NOT NULL,
    PRIMARY KEY (subject, instance)
) WITHOUT ROWID;
CREATE INDEX instances_by_due ON instances (subject, due);
INSERT INTO instances VALUES ('shop/order', '1', '', 0, 100.0,
    '{"variables":{"id":"1"},"seen":5.0,"entries":{"open":[null,5.25]},"reported":["lapse from open"],"failed_looks":2}');
