SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0;
CREATE SCHEMA tenancy;
CREATE FUNCTION tenancy.enter(as_role text, path text, tenant text, own_schema text, timeout text) RETURNS void
    LANGUAGE plpgsql
    AS $$
    declare
      ignored pg_catalog.text;
    begin
      reset all;
      execute 'close all';
      discard sequences;
      if pg_catalog.pg_my_temp_schema() <> 0 then
        discard temp;
      end if;
      ignored := pg_catalog.pg_advisory_unlock_all()::pg_catalog.text || pg_catalog.set_config('statement_timeout', timeout, true);
      -- A pooler sets the encoding with SET, which the reset has undone.
      if pg_catalog.pg_client_encoding() <> 'UTF8' then
        set client_encoding = utf8;
      end if;
      if tenant is null then
        reset role;
        ignored := pg_catalog.set_config('search_path', pg_catalog.concat_ws(', ', nullif(pg_catalog.current_setting('search_path'), ''), 'pg_temp'), true);
        return;
      end if;
      -- Postgres skips a missing schema on the search path without complaint.
      if pg_catalog.to_regnamespace(own_schema) is null then
        raise exception 'schema % does not exist', own_schema using errcode = 'TN001';
      end if;
      ignored := pg_catalog.set_config('search_path', path, true) || pg_catalog.set_config('tenancy.tenant_id', tenant, true);
      if as_role is null then
        reset role;
      else
        ignored := pg_catalog.set_config('role', as_role, true);
      end if;
    end $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0._tenancy_migrations (
    target text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    checksum text NOT NULL,
    applied_at timestamp with time zone,
    steps text[] DEFAULT '{}'::text[] NOT NULL,
    format integer DEFAULT 1 NOT NULL
);
CREATE TABLE _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0.notes (
    tenant_id text DEFAULT current_setting('tenancy.tenant_id'::text),
    at timestamp with time zone DEFAULT now(),
    body text
);
CREATE TABLE tenancy.format_versions (
    component text NOT NULL,
    version integer NOT NULL
);
CREATE TABLE tenancy.migrations (
    target text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    checksum text NOT NULL,
    applied_at timestamp with time zone,
    steps text[] DEFAULT '{}'::text[] NOT NULL,
    format integer DEFAULT 1 NOT NULL
);
CREATE TABLE tenancy.placements (
    tenant_id text NOT NULL COLLATE pg_catalog."C",
    incarnation text,
    isolation text NOT NULL,
    server text NOT NULL,
    database text,
    schema text NOT NULL,
    state text NOT NULL,
    adopted boolean NOT NULL,
    attempt text NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE tenancy.shared_table_lists (
    checksum text NOT NULL,
    tables jsonb NOT NULL,
    state text NOT NULL
);
CREATE TABLE tenancy.spares (
    id text NOT NULL,
    isolation text NOT NULL,
    server text NOT NULL,
    name text NOT NULL,
    state text NOT NULL,
    level integer DEFAULT 0 NOT NULL,
    shared_level integer DEFAULT 0 NOT NULL,
    checksum text NOT NULL,
    stop jsonb,
    relabel jsonb,
    expires_at timestamp with time zone NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
INSERT INTO _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0._tenancy_migrations VALUES ('tenant', '0000_notes', 'ae948dcf31ee1a77e8237bcdd464f263e374315c94a35a08aeba871cd7470d02', '2027-01-02 08:59:42.010335+00', '{}', 1);
INSERT INTO _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0.notes VALUES ('7e26c963-dfdb-4600-9b1d-fce49b911bd0', '2027-01-02 08:59:42.010335+00', 'early');
INSERT INTO tenancy.format_versions VALUES ('database', 1);
INSERT INTO tenancy.format_versions VALUES ('placements', 1);
INSERT INTO tenancy.format_versions VALUES ('shared_table_lists', 1);
INSERT INTO tenancy.format_versions VALUES ('spares', 1);
INSERT INTO tenancy.shared_table_lists VALUES ('4f53cda18c2baa0c0354bb5f9a3ecbe5ed12ab4d8e11ba873c2f11161202b945', '[]', 'active');
INSERT INTO tenancy.spares VALUES ('7e26c963-dfdb-4600-9b1d-fce49b911bd0', 'schema', 'default', '_tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0', 'ready', 1, 0, '91bee7b20796cc38a124b77030b7fae931e59b63299c3293ffe29a1a9725b35d', '{"reason": "writes rows that may depend on a setting, such as the tenant''s id", "checksum": "ef134b31a67ea02621935e9327d04c0b69e12c1474b4d7fff74482a048c902b7", "migration": "0001_late"}', '{"tables": [{"name": "notes", "schema": "_tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0", "columns": [{"name": "tenant_id", "type": "text", "expression": "current_setting(''tenancy.tenant_id''::text)"}, {"name": "at", "type": "timestamp with time zone", "expression": "now()"}], "triggers": []}], "policies": []}', '2027-01-02 09:00:42.023529+00', '2027-01-02 08:59:42.002008+00');
ALTER TABLE ONLY _tenancy_spare_7e26c963dfdb46009b1dfce49b911bd0._tenancy_migrations
    ADD CONSTRAINT _tenancy_migrations_pkey PRIMARY KEY (target, name);
ALTER TABLE ONLY tenancy.format_versions
    ADD CONSTRAINT format_versions_pkey PRIMARY KEY (component);
ALTER TABLE ONLY tenancy.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (target, name);
ALTER TABLE ONLY tenancy.placements
    ADD CONSTRAINT placements_pkey PRIMARY KEY (tenant_id);
ALTER TABLE ONLY tenancy.shared_table_lists
    ADD CONSTRAINT shared_table_lists_pkey PRIMARY KEY (checksum);
ALTER TABLE ONLY tenancy.spares
    ADD CONSTRAINT spares_pkey PRIMARY KEY (id);
CREATE UNIQUE INDEX placements_by_name ON tenancy.placements USING btree (server, COALESCE(database, ''::text), schema) WHERE ((isolation <> 'row'::text) AND (state <> 'purged'::text));
CREATE INDEX placements_of_rows ON tenancy.placements USING btree (server, schema) WHERE ((isolation = 'row'::text) AND (state = 'ready'::text));
