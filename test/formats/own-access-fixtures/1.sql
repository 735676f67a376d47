CREATE ROLE tenancy_common_postgres;
ALTER ROLE tenancy_common_postgres WITH NOSUPERUSER INHERIT NOCREATEROLE NOCREATEDB NOLOGIN NOREPLICATION NOBYPASSRLS;
CREATE ROLE tenancy_own_900000_307573b1c5b79f97;
ALTER ROLE tenancy_own_900000_307573b1c5b79f97 WITH NOSUPERUSER INHERIT NOCREATEROLE NOCREATEDB NOLOGIN NOREPLICATION NOBYPASSRLS;
COMMENT ON ROLE tenancy_own_900000_307573b1c5b79f97 IS 'fastify-tenancy schema 16444';
CREATE ROLE tenancy_schema_postgres;
ALTER ROLE tenancy_schema_postgres WITH NOSUPERUSER INHERIT NOCREATEROLE NOCREATEDB NOLOGIN NOREPLICATION NOBYPASSRLS;
CREATE ROLE tenancy_tenants_postgres;
ALTER ROLE tenancy_tenants_postgres WITH NOSUPERUSER NOINHERIT NOCREATEROLE NOCREATEDB NOLOGIN NOREPLICATION NOBYPASSRLS;
GRANT tenancy_common_postgres TO tenancy_own_900000_307573b1c5b79f97 GRANTED BY postgres;
GRANT tenancy_own_900000_307573b1c5b79f97 TO tenancy_tenants_postgres GRANTED BY postgres;
GRANT tenancy_schema_postgres TO postgres GRANTED BY postgres;
GRANT tenancy_tenants_postgres TO postgres GRANTED BY postgres;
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
CREATE SCHEMA tenancy;
ALTER SCHEMA tenancy OWNER TO postgres;
CREATE SCHEMA tenant_a;
ALTER SCHEMA tenant_a OWNER TO postgres;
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
ALTER FUNCTION tenancy.enter(as_role text, path text, tenant text, own_schema text, timeout text) OWNER TO postgres;
CREATE FUNCTION tenant_a.tenancy_is_own_role() RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    AS $$select current_user operator(pg_catalog.=) 'tenancy_own_900000_307573b1c5b79f97'$$;
ALTER FUNCTION tenant_a.tenancy_is_own_role() OWNER TO postgres;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE tenancy.claims (
    claim text NOT NULL COLLATE pg_catalog."C",
    tenant_id text NOT NULL COLLATE pg_catalog."C"
);
ALTER TABLE tenancy.claims OWNER TO postgres;
CREATE TABLE tenancy.format_versions (
    component text NOT NULL,
    version integer NOT NULL
);
ALTER TABLE tenancy.format_versions OWNER TO postgres;
CREATE TABLE tenancy.migrations (
    target text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    checksum text NOT NULL,
    applied_at timestamp with time zone,
    steps text[] DEFAULT '{}'::text[] NOT NULL,
    format integer DEFAULT 1 NOT NULL
);
ALTER TABLE tenancy.migrations OWNER TO postgres;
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
ALTER TABLE tenancy.placements OWNER TO postgres;
CREATE TABLE tenancy.shared_table_lists (
    checksum text NOT NULL,
    tables jsonb NOT NULL,
    state text NOT NULL
);
ALTER TABLE tenancy.shared_table_lists OWNER TO postgres;
CREATE TABLE tenancy.tenants (
    id text NOT NULL COLLATE pg_catalog."C",
    record jsonb NOT NULL,
    slug text GENERATED ALWAYS AS ((record ->> 'slug'::text)) STORED COLLATE pg_catalog."C",
    status text GENERATED ALWAYS AS ((record ->> 'status'::text)) STORED NOT NULL COLLATE pg_catalog."C"
);
ALTER TABLE tenancy.tenants OWNER TO postgres;
CREATE TABLE tenant_a._tenancy_migrations (
    target text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    checksum text NOT NULL,
    applied_at timestamp with time zone,
    steps text[] DEFAULT '{}'::text[] NOT NULL,
    format integer DEFAULT 1 NOT NULL
);
ALTER TABLE tenant_a._tenancy_migrations OWNER TO postgres;
CREATE TABLE tenant_a.people (
    tenant_id text DEFAULT current_setting('tenancy.tenant_id'::text) NOT NULL,
    id integer NOT NULL,
    email text
);
ALTER TABLE tenant_a.people OWNER TO postgres;
INSERT INTO tenancy.claims VALUES ('slug:a', 'a');
INSERT INTO tenancy.format_versions VALUES ('store', 1);
INSERT INTO tenancy.format_versions VALUES ('families', 1);
INSERT INTO tenancy.format_versions VALUES ('database', 1);
INSERT INTO tenancy.format_versions VALUES ('placements', 1);
INSERT INTO tenancy.format_versions VALUES ('shared_table_lists', 1);
INSERT INTO tenancy.placements VALUES ('a', '810c9264-ca32-430d-93ab-0caeb717789b', 'schema', 'default', NULL, 'tenant_a', 'ready', false, 'b97e1d13-fbfd-44ee-bda5-2c099ce04209', '2027-01-02 09:40:32.199436+00');
INSERT INTO tenancy.shared_table_lists VALUES ('4f53cda18c2baa0c0354bb5f9a3ecbe5ed12ab4d8e11ba873c2f11161202b945', '[]', 'active');
INSERT INTO tenancy.tenants VALUES ('a', '{"id": "a", "data": {}, "slug": "a", "type": null, "claims": ["slug:a"], "status": "active", "domains": [], "sharing": "closed", "parentId": null, "createdAt": "2027-01-02T09:40:32.178Z", "updatedAt": "2027-01-02T09:40:32.246Z", "bookkeeping": {"v": 1, "options": {}, "incarnation": "810c9264-ca32-430d-93ab-0caeb717789b", "provisioned": ["database"]}}', DEFAULT, DEFAULT);
INSERT INTO tenant_a._tenancy_migrations VALUES ('tenant', '0000_people', '7c2f44b073702cdd7b579c644a4f896a32306b122f4ff3b6bb8167dc7be605bc', '2027-01-02 09:40:32.209633+00', '{}', 1);
INSERT INTO tenant_a.people VALUES ('a', 1, 'x');
ALTER TABLE ONLY tenancy.claims
    ADD CONSTRAINT claims_pkey PRIMARY KEY (claim);
ALTER TABLE ONLY tenancy.format_versions
    ADD CONSTRAINT format_versions_pkey PRIMARY KEY (component);
ALTER TABLE ONLY tenancy.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (target, name);
ALTER TABLE ONLY tenancy.placements
    ADD CONSTRAINT placements_pkey PRIMARY KEY (tenant_id);
ALTER TABLE ONLY tenancy.shared_table_lists
    ADD CONSTRAINT shared_table_lists_pkey PRIMARY KEY (checksum);
ALTER TABLE ONLY tenancy.tenants
    ADD CONSTRAINT tenants_pkey PRIMARY KEY (id);
ALTER TABLE ONLY tenant_a._tenancy_migrations
    ADD CONSTRAINT _tenancy_migrations_pkey PRIMARY KEY (target, name);
ALTER TABLE ONLY tenant_a.people
    ADD CONSTRAINT people_pkey PRIMARY KEY (tenant_id, id);
CREATE INDEX claims_by_tenant ON tenancy.claims USING btree (tenant_id);
CREATE UNIQUE INDEX placements_by_name ON tenancy.placements USING btree (server, COALESCE(database, ''::text), schema) WHERE ((isolation <> 'row'::text) AND (state <> 'purged'::text));
CREATE INDEX placements_of_rows ON tenancy.placements USING btree (server, schema) WHERE ((isolation = 'row'::text) AND (state = 'ready'::text));
CREATE INDEX tenants_by_parent ON tenancy.tenants USING btree (((record ->> 'parentId'::text))) WHERE ((record ->> 'parentId'::text) IS NOT NULL);
CREATE INDEX tenants_by_status ON tenancy.tenants USING btree (status, id);
CREATE INDEX people_lower_idx ON tenant_a.people USING btree (lower(email));
CREATE INDEX tenancy_companion_66ce8fcd0b4190f8 ON tenant_a.people USING btree (id);
ALTER TABLE ONLY tenancy.claims
    ADD CONSTRAINT claims_tenant_id_fkey FOREIGN KEY (tenant_id) REFERENCES tenancy.tenants(id) ON DELETE CASCADE;
ALTER TABLE tenant_a.people ENABLE ROW LEVEL SECURITY;
CREATE POLICY tenancy_base ON tenant_a.people USING (true) WITH CHECK (true);
CREATE POLICY tenancy_isolation ON tenant_a.people AS RESTRICTIVE USING (((tenant_id = NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text)) OR tenant_a.tenancy_is_own_role())) WITH CHECK ((tenant_id = NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text)));
GRANT USAGE ON SCHEMA tenant_a TO tenancy_schema_postgres;
GRANT USAGE ON SCHEMA tenant_a TO tenancy_own_900000_307573b1c5b79f97;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_a.people TO tenancy_schema_postgres;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_a.people TO tenancy_own_900000_307573b1c5b79f97;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_a GRANT ALL ON SEQUENCES  TO tenancy_schema_postgres;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_a GRANT ALL ON SEQUENCES  TO tenancy_own_900000_307573b1c5b79f97;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_a GRANT SELECT,INSERT,DELETE,UPDATE ON TABLES  TO tenancy_schema_postgres;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_a GRANT SELECT,INSERT,DELETE,UPDATE ON TABLES  TO tenancy_own_900000_307573b1c5b79f97;
