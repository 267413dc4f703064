BEGIN TRANSACTION;
CREATE TABLE members (
    name TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    ticket TEXT NOT NULL UNIQUE,          -- fingerprint of the invitation's key
    attempts INTEGER NOT NULL DEFAULT 0,  -- at enrolment
    fingerprint TEXT,                     -- of the member's own key, once it has joined
    expires REAL NOT NULL,                -- the invitation, and later the newest certificate
    revoked INTEGER NOT NULL DEFAULT 0,
    data TEXT NOT NULL DEFAULT '[]'       -- JSON list of the data sets last offered
, release BLOB, seen REAL, next_fingerprint TEXT, old_authority REAL);
INSERT INTO "members" VALUES('north','site','ticket',0,NULL,2000000000.0,0,'["rows"]',X'0A05302E312E3012137374616E64617264697365642D7072696F7273',1800000000.0,NULL,2100000000.0);
INSERT INTO "members" VALUES('ada','analyst','another ticket',0,'aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa',2000000000.0,0,'[]',NULL,NULL,'bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb',NULL);
CREATE TABLE participants (
    study TEXT NOT NULL REFERENCES studies,
    site TEXT NOT NULL,
    stance INTEGER NOT NULL DEFAULT 0,    -- fedinla.v1.Position.Stance
    data_tag BLOB, release BLOB NOT NULL DEFAULT x'',
    PRIMARY KEY (study, site)
);
INSERT INTO "participants" VALUES('0123456789ab','north',0,NULL,X'0A05302E312E3012137374616E64617264697365642D7072696F7273');
INSERT INTO "participants" VALUES('ba9876543210','north',0,NULL,X'');
CREATE TABLE proposals (study TEXT PRIMARY KEY REFERENCES studies, proposal BLOB NOT NULL);
INSERT INTO "proposals" VALUES('0123456789ab',X'0A0C30313233343536373839616212027B7D1A0565786163742204726F77732A056E6F7274684203616461');
CREATE TABLE results (                    -- in parts, so that serving one to every site takes little memory
    study TEXT NOT NULL REFERENCES studies,
    part INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (study, part)
);
CREATE TABLE rounds (
    study TEXT NOT NULL REFERENCES studies,
    number INTEGER NOT NULL,
    request BLOB NOT NULL,                -- digest
    sent TEXT NOT NULL,                   -- JSON: bytes from each site
    labels TEXT NOT NULL,                 -- JSON
    total BLOB NOT NULL,                  -- the sum over sites; no site's own answer is ever stored
    PRIMARY KEY (study, number)
);
INSERT INTO "rounds" VALUES('0123456789ab',1,X'4592D72D2A513FECB8648D503B32215AABE7896CC391D27E23DA52232CD6F21C','{"north": 8}','{"arm": ["a", "b"]}',X'0000000000000040');
CREATE TABLE studies (
    id TEXT PRIMARY KEY,
    analyst TEXT NOT NULL,
    method TEXT NOT NULL,
    data TEXT NOT NULL,
    submitted REAL NOT NULL,
    state INTEGER NOT NULL,               -- fedinla.v1.State
    rounds INTEGER NOT NULL DEFAULT 0,    -- set when the study ends
    failure BLOB NOT NULL DEFAULT x''     -- fedinla.v1.Failure
, purged INTEGER NOT NULL DEFAULT 0);
INSERT INTO "studies" VALUES('0123456789ab','ada','exact','rows',1.79764236578860306737e+09,2,0,X'',0);
INSERT INTO "studies" VALUES('ba9876543210','ada','exact','rows',1.79773920949530220027e+09,3,3,X'1237546865206F70657261746F722068617320707572676564207468652073747564792066726F6D2074686520636F6F7264696E61746F722E',1);
CREATE INDEX participants_by_site ON participants (site, stance);
COMMIT;
PRAGMA user_version = 3;
