-- A store of format 1. It is never regenerated.
PRAGMA application_id = 1381188948;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE pending (key TEXT PRIMARY KEY, inputs TEXT);
INSERT INTO "pending" VALUES('b8b225dcaed662a862d71d2a5b2070e6fb1090c5a2b551f90e13a7f378231a47','{"k": [7.0, 8.0], "load": 0.5}');
CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT, source TEXT,
        requested TEXT, inputs TEXT, outputs TEXT, error TEXT, UNIQUE (key, outputs));
INSERT INTO "runs" VALUES(1,'fe0b77d754f8df5d0b5efc7fef84903a2cda8f590fedb7d48f21c209393907cf','added','{"k": [1.0, 2.0], "load": 0.5}','{"k": [1.0, 2.0], "load": 0.5}','[3.0, 4.0]','');
INSERT INTO "runs" VALUES(2,'a0ba3335e9fda1489501b3f68ca90dafd27e77de938b7181d30e5a76394cf478','added','{"k": [5.0, 6.0], "load": 0.5}','{"k": [5.0, 6.0], "load": 0.5}','','no licence');
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT);
INSERT INTO "settings" VALUES('seed','3631613105332120692');
INSERT INTO "settings" VALUES('shape','[2]');
CREATE TABLE starts (question TEXT, last_run INTEGER, UNIQUE (question, last_run));
INSERT INTO "starts" VALUES('question',2);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('runs',2);
COMMIT;
