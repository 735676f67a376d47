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
CREATE SCHEMA tenant_schema;
CREATE TYPE public.mood AS ENUM (
);
CREATE TYPE tenant_schema.mood AS ENUM (
);
CREATE FUNCTION public.total() RETURNS bigint
    LANGUAGE plpgsql
    AS $$ begin return (select count(*) from "public".notes); end $$;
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
CREATE FUNCTION tenant_schema.total() RETURNS bigint
    LANGUAGE plpgsql
    AS $$ begin return (select count(*) from "tenant_schema".notes); end $$;
CREATE SEQUENCE public.counter
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.countries (
    code text
);
CREATE TABLE public.guarded (
    id integer
);
CREATE TABLE public.notes (
    tenant_id text DEFAULT NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text) NOT NULL,
    body text
);
CREATE TABLE public.plans (
    name text
);
CREATE TABLE tenancy.claims (
    claim text NOT NULL COLLATE pg_catalog."C",
    tenant_id text NOT NULL COLLATE pg_catalog."C"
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
CREATE TABLE tenancy.tenants (
    id text NOT NULL COLLATE pg_catalog."C",
    record jsonb NOT NULL,
    slug text GENERATED ALWAYS AS ((record ->> 'slug'::text)) STORED COLLATE pg_catalog."C",
    status text GENERATED ALWAYS AS ((record ->> 'status'::text)) STORED NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE tenant_schema._tenancy_migrations (
    target text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    checksum text NOT NULL,
    applied_at timestamp with time zone,
    steps text[] DEFAULT '{}'::text[] NOT NULL,
    format integer DEFAULT 1 NOT NULL
);
CREATE SEQUENCE tenant_schema.counter
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
CREATE TABLE tenant_schema.guarded (
    id integer
);
CREATE TABLE tenant_schema.notes (
    tenant_id text DEFAULT NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text) NOT NULL,
    body text
);
INSERT INTO public.notes VALUES ('row', 'welcome');
INSERT INTO tenancy.claims VALUES ('slug:row', 'row');
INSERT INTO tenancy.claims VALUES ('slug:schema', 'schema');
INSERT INTO tenancy.format_versions VALUES ('store', 1);
INSERT INTO tenancy.format_versions VALUES ('families', 1);
INSERT INTO tenancy.format_versions VALUES ('database', 1);
INSERT INTO tenancy.format_versions VALUES ('placements', 1);
INSERT INTO tenancy.migrations VALUES ('shared', '001_countries.up', 'df55cd37f3984ebad74ad5b9120d37be47847b2933a824bcc8e98ab374ae9992', '2026-12-25 00:30:52.558271+00', '{}', 1);
INSERT INTO tenancy.migrations VALUES ('central', '20250101_plans', 'a71245c8275ee92a58726c6db9177613c84f812fa2457d34a07eff5e2b872596', '2026-12-25 00:30:52.563058+00', '{}', 1);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0000_notes', 'fd56d0daea8d33b788bc76113da37afd68f93b63c45b547424f979e0f3cb669f', '2026-12-25 00:30:52.577039+00', '{}', 1);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0001_welcome', 'per-tenant', '2026-12-25 00:30:52.712273+00', '{}', 1);
INSERT INTO tenancy.migrations VALUES ('tenant:row', '0001_welcome', '101f589bb7161d4b619d77fd234d0276c652003b8cedeaf7e3a222956e536e84', '2026-12-25 00:30:52.713064+00', '{}', 1);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up bc35bc82aa1ac52bb3e79409a1b5e9a8 0","up 897c386981f6bda04c58cfa68c29ede5 0","up de878d84882a76dbcbd15421dbcf717b 0","up 3b5b890c874d07c266b23c4278ea4424 0","up 6fa044b917d30f3451a20715ca880304 0","up 6fa044b917d30f3451a20715ca880304 1","up 6fa044b917d30f3451a20715ca880304 2","up 6fa044b917d30f3451a20715ca880304 3","up 6fa044b917d30f3451a20715ca880304 4","up 6fa044b917d30f3451a20715ca880304 5","up 6fa044b917d30f3451a20715ca880304 6","up 6fa044b917d30f3451a20715ca880304 7","up 6fa044b917d30f3451a20715ca880304 8","up 6fa044b917d30f3451a20715ca880304 9","up 6fa044b917d30f3451a20715ca880304 10","up 6fa044b917d30f3451a20715ca880304 11","up 6fa044b917d30f3451a20715ca880304 12","up 6fa044b917d30f3451a20715ca880304 13","up 6fa044b917d30f3451a20715ca880304 14","up 6fa044b917d30f3451a20715ca880304 15","up 6fa044b917d30f3451a20715ca880304 16","up 6fa044b917d30f3451a20715ca880304 17","up 6fa044b917d30f3451a20715ca880304 18","up 6fa044b917d30f3451a20715ca880304 19","up 6fa044b917d30f3451a20715ca880304 20","up 6fa044b917d30f3451a20715ca880304 21","up 6fa044b917d30f3451a20715ca880304 22","up 6fa044b917d30f3451a20715ca880304 23","up 6fa044b917d30f3451a20715ca880304 24","up 6fa044b917d30f3451a20715ca880304 25","up 6fa044b917d30f3451a20715ca880304 26","up 6fa044b917d30f3451a20715ca880304 27","up 6fa044b917d30f3451a20715ca880304 28","up 6fa044b917d30f3451a20715ca880304 29","up 6fa044b917d30f3451a20715ca880304 30","up 6fa044b917d30f3451a20715ca880304 31","up 6fa044b917d30f3451a20715ca880304 32","up 6fa044b917d30f3451a20715ca880304 33","up 6fa044b917d30f3451a20715ca880304 34","up 6fa044b917d30f3451a20715ca880304 35","up 6fa044b917d30f3451a20715ca880304 36","up 6fa044b917d30f3451a20715ca880304 37","up 6fa044b917d30f3451a20715ca880304 38","up 6fa044b917d30f3451a20715ca880304 39","up 6fa044b917d30f3451a20715ca880304 40","up 6fa044b917d30f3451a20715ca880304 41","up 6fa044b917d30f3451a20715ca880304 42","up 6fa044b917d30f3451a20715ca880304 43","up 6fa044b917d30f3451a20715ca880304 44","up 6fa044b917d30f3451a20715ca880304 45","up 6fa044b917d30f3451a20715ca880304 46","up 6fa044b917d30f3451a20715ca880304 47","up 6fa044b917d30f3451a20715ca880304 48","up 6fa044b917d30f3451a20715ca880304 49","up 6fa044b917d30f3451a20715ca880304 50","up 6fa044b917d30f3451a20715ca880304 51","up 6fa044b917d30f3451a20715ca880304 52","up 6fa044b917d30f3451a20715ca880304 53","up 6fa044b917d30f3451a20715ca880304 54","up 6fa044b917d30f3451a20715ca880304 55","up 6fa044b917d30f3451a20715ca880304 56","up 6fa044b917d30f3451a20715ca880304 57","up 6fa044b917d30f3451a20715ca880304 58","up 6fa044b917d30f3451a20715ca880304 59","up 6fa044b917d30f3451a20715ca880304 60","up 6fa044b917d30f3451a20715ca880304 61","up 6fa044b917d30f3451a20715ca880304 62","up 6fa044b917d30f3451a20715ca880304 63","up 6fa044b917d30f3451a20715ca880304 64","up 6fa044b917d30f3451a20715ca880304 65","up 6fa044b917d30f3451a20715ca880304 66","up 6fa044b917d30f3451a20715ca880304 67","up 6fa044b917d30f3451a20715ca880304 68","up 6fa044b917d30f3451a20715ca880304 69","up 6fa044b917d30f3451a20715ca880304 70","up 6fa044b917d30f3451a20715ca880304 71","up 6fa044b917d30f3451a20715ca880304 72","up 6fa044b917d30f3451a20715ca880304 73","up 6fa044b917d30f3451a20715ca880304 74","up 6fa044b917d30f3451a20715ca880304 75","up 6fa044b917d30f3451a20715ca880304 76","up 6fa044b917d30f3451a20715ca880304 77","up 6fa044b917d30f3451a20715ca880304 78","up 6fa044b917d30f3451a20715ca880304 79","up 6fa044b917d30f3451a20715ca880304 80","up 6fa044b917d30f3451a20715ca880304 81","up 6fa044b917d30f3451a20715ca880304 82","up 6fa044b917d30f3451a20715ca880304 83","up 6fa044b917d30f3451a20715ca880304 84","up 6fa044b917d30f3451a20715ca880304 85","up 6fa044b917d30f3451a20715ca880304 86","up 6fa044b917d30f3451a20715ca880304 87","up 6fa044b917d30f3451a20715ca880304 88","up 6fa044b917d30f3451a20715ca880304 89","up 6fa044b917d30f3451a20715ca880304 90","up 6fa044b917d30f3451a20715ca880304 91","up 6fa044b917d30f3451a20715ca880304 92","up 6fa044b917d30f3451a20715ca880304 93","up 6fa044b917d30f3451a20715ca880304 94","up 6fa044b917d30f3451a20715ca880304 95","up 6fa044b917d30f3451a20715ca880304 96","up 6fa044b917d30f3451a20715ca880304 97","up 6fa044b917d30f3451a20715ca880304 98","up 6fa044b917d30f3451a20715ca880304 99","up 6fa044b917d30f3451a20715ca880304 100","up 6fa044b917d30f3451a20715ca880304 101","up 6fa044b917d30f3451a20715ca880304 102","up 6fa044b917d30f3451a20715ca880304 103","up 6fa044b917d30f3451a20715ca880304 104","up 6fa044b917d30f3451a20715ca880304 105","up 6fa044b917d30f3451a20715ca880304 106","up 6fa044b917d30f3451a20715ca880304 107","up 6fa044b917d30f3451a20715ca880304 108","up 6fa044b917d30f3451a20715ca880304 109","up 6fa044b917d30f3451a20715ca880304 110","up 6fa044b917d30f3451a20715ca880304 111","up 6fa044b917d30f3451a20715ca880304 112","up 6fa044b917d30f3451a20715ca880304 113","up 6fa044b917d30f3451a20715ca880304 114","up 6fa044b917d30f3451a20715ca880304 115","up 6fa044b917d30f3451a20715ca880304 116","up 6fa044b917d30f3451a20715ca880304 117","up 6fa044b917d30f3451a20715ca880304 118","up 6fa044b917d30f3451a20715ca880304 119","up 6fa044b917d30f3451a20715ca880304 120","up 6fa044b917d30f3451a20715ca880304 121","up 6fa044b917d30f3451a20715ca880304 122","up 6fa044b917d30f3451a20715ca880304 123"}', 1);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/1', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 124"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/2', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 125"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/3', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 126"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/4', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 127"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/5', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 128"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/6', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 129"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/7', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 130"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/8', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 131"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/9', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 132"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/10', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 133"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/11', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 134"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/12', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 135"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/13', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 136"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/14', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 137"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/15', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 138"}', 2);
INSERT INTO tenancy.migrations VALUES ('rows:public', '0002_long/16', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 139"}', 2);
INSERT INTO tenancy.placements VALUES ('row', '7852da42-40df-4672-9bc1-0af2eda016e6', 'row', 'default', NULL, 'public', 'ready', false, '3ccc315e-7ccf-4753-9db9-df9ae75876a8', '2026-12-25 00:30:52.548666+00');
INSERT INTO tenancy.placements VALUES ('schema', '74b99b25-2af0-43d6-9126-e03f58e6e6cc', 'schema', 'default', NULL, 'tenant_schema', 'ready', false, '2e951939-cca8-448c-ad08-00a40c38e1f6', '2026-12-25 00:30:52.622528+00');
INSERT INTO tenancy.tenants VALUES ('row', '{"id": "row", "data": {}, "slug": "row", "type": null, "claims": ["slug:row"], "status": "active", "domains": [], "sharing": "closed", "parentId": null, "createdAt": "2026-12-25T00:30:52.533Z", "updatedAt": "2026-12-25T00:30:52.610Z", "bookkeeping": {"v": 1, "options": {"database": {"isolation": "row"}}, "incarnation": "7852da42-40df-4672-9bc1-0af2eda016e6", "provisioned": ["database"]}}', DEFAULT, DEFAULT);
INSERT INTO tenancy.tenants VALUES ('schema', '{"id": "schema", "data": {}, "slug": "schema", "type": null, "claims": ["slug:schema"], "status": "active", "domains": [], "sharing": "closed", "parentId": null, "createdAt": "2026-12-25T00:30:52.613Z", "updatedAt": "2026-12-25T00:30:52.656Z", "bookkeeping": {"v": 1, "options": {"database": {"isolation": "schema"}}, "incarnation": "74b99b25-2af0-43d6-9126-e03f58e6e6cc", "provisioned": ["database"]}}', DEFAULT, DEFAULT);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0000_notes', 'fd56d0daea8d33b788bc76113da37afd68f93b63c45b547424f979e0f3cb669f', '2026-12-25 00:30:52.642304+00', '{}', 1);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0001_welcome', '101f589bb7161d4b619d77fd234d0276c652003b8cedeaf7e3a222956e536e84', '2026-12-25 00:30:53.349237+00', '{}', 1);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/4', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 127"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/5', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 128"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/6', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 129"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/7', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 130"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/8', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 131"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/9', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 132"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up b3dcdd051badc48d7ae009097b186e6f 0","up 0cf4614b904a79b4804297f60d7e92c6 0","up 10dddb4934113f067e1f1c4a9f412235 0","up d32dfe360f4a56d7f1b0d0cf40ba0555 0","up 6fa044b917d30f3451a20715ca880304 0","up 6fa044b917d30f3451a20715ca880304 1","up 6fa044b917d30f3451a20715ca880304 2","up 6fa044b917d30f3451a20715ca880304 3","up 6fa044b917d30f3451a20715ca880304 4","up 6fa044b917d30f3451a20715ca880304 5","up 6fa044b917d30f3451a20715ca880304 6","up 6fa044b917d30f3451a20715ca880304 7","up 6fa044b917d30f3451a20715ca880304 8","up 6fa044b917d30f3451a20715ca880304 9","up 6fa044b917d30f3451a20715ca880304 10","up 6fa044b917d30f3451a20715ca880304 11","up 6fa044b917d30f3451a20715ca880304 12","up 6fa044b917d30f3451a20715ca880304 13","up 6fa044b917d30f3451a20715ca880304 14","up 6fa044b917d30f3451a20715ca880304 15","up 6fa044b917d30f3451a20715ca880304 16","up 6fa044b917d30f3451a20715ca880304 17","up 6fa044b917d30f3451a20715ca880304 18","up 6fa044b917d30f3451a20715ca880304 19","up 6fa044b917d30f3451a20715ca880304 20","up 6fa044b917d30f3451a20715ca880304 21","up 6fa044b917d30f3451a20715ca880304 22","up 6fa044b917d30f3451a20715ca880304 23","up 6fa044b917d30f3451a20715ca880304 24","up 6fa044b917d30f3451a20715ca880304 25","up 6fa044b917d30f3451a20715ca880304 26","up 6fa044b917d30f3451a20715ca880304 27","up 6fa044b917d30f3451a20715ca880304 28","up 6fa044b917d30f3451a20715ca880304 29","up 6fa044b917d30f3451a20715ca880304 30","up 6fa044b917d30f3451a20715ca880304 31","up 6fa044b917d30f3451a20715ca880304 32","up 6fa044b917d30f3451a20715ca880304 33","up 6fa044b917d30f3451a20715ca880304 34","up 6fa044b917d30f3451a20715ca880304 35","up 6fa044b917d30f3451a20715ca880304 36","up 6fa044b917d30f3451a20715ca880304 37","up 6fa044b917d30f3451a20715ca880304 38","up 6fa044b917d30f3451a20715ca880304 39","up 6fa044b917d30f3451a20715ca880304 40","up 6fa044b917d30f3451a20715ca880304 41","up 6fa044b917d30f3451a20715ca880304 42","up 6fa044b917d30f3451a20715ca880304 43","up 6fa044b917d30f3451a20715ca880304 44","up 6fa044b917d30f3451a20715ca880304 45","up 6fa044b917d30f3451a20715ca880304 46","up 6fa044b917d30f3451a20715ca880304 47","up 6fa044b917d30f3451a20715ca880304 48","up 6fa044b917d30f3451a20715ca880304 49","up 6fa044b917d30f3451a20715ca880304 50","up 6fa044b917d30f3451a20715ca880304 51","up 6fa044b917d30f3451a20715ca880304 52","up 6fa044b917d30f3451a20715ca880304 53","up 6fa044b917d30f3451a20715ca880304 54","up 6fa044b917d30f3451a20715ca880304 55","up 6fa044b917d30f3451a20715ca880304 56","up 6fa044b917d30f3451a20715ca880304 57","up 6fa044b917d30f3451a20715ca880304 58","up 6fa044b917d30f3451a20715ca880304 59","up 6fa044b917d30f3451a20715ca880304 60","up 6fa044b917d30f3451a20715ca880304 61","up 6fa044b917d30f3451a20715ca880304 62","up 6fa044b917d30f3451a20715ca880304 63","up 6fa044b917d30f3451a20715ca880304 64","up 6fa044b917d30f3451a20715ca880304 65","up 6fa044b917d30f3451a20715ca880304 66","up 6fa044b917d30f3451a20715ca880304 67","up 6fa044b917d30f3451a20715ca880304 68","up 6fa044b917d30f3451a20715ca880304 69","up 6fa044b917d30f3451a20715ca880304 70","up 6fa044b917d30f3451a20715ca880304 71","up 6fa044b917d30f3451a20715ca880304 72","up 6fa044b917d30f3451a20715ca880304 73","up 6fa044b917d30f3451a20715ca880304 74","up 6fa044b917d30f3451a20715ca880304 75","up 6fa044b917d30f3451a20715ca880304 76","up 6fa044b917d30f3451a20715ca880304 77","up 6fa044b917d30f3451a20715ca880304 78","up 6fa044b917d30f3451a20715ca880304 79","up 6fa044b917d30f3451a20715ca880304 80","up 6fa044b917d30f3451a20715ca880304 81","up 6fa044b917d30f3451a20715ca880304 82","up 6fa044b917d30f3451a20715ca880304 83","up 6fa044b917d30f3451a20715ca880304 84","up 6fa044b917d30f3451a20715ca880304 85","up 6fa044b917d30f3451a20715ca880304 86","up 6fa044b917d30f3451a20715ca880304 87","up 6fa044b917d30f3451a20715ca880304 88","up 6fa044b917d30f3451a20715ca880304 89","up 6fa044b917d30f3451a20715ca880304 90","up 6fa044b917d30f3451a20715ca880304 91","up 6fa044b917d30f3451a20715ca880304 92","up 6fa044b917d30f3451a20715ca880304 93","up 6fa044b917d30f3451a20715ca880304 94","up 6fa044b917d30f3451a20715ca880304 95","up 6fa044b917d30f3451a20715ca880304 96","up 6fa044b917d30f3451a20715ca880304 97","up 6fa044b917d30f3451a20715ca880304 98","up 6fa044b917d30f3451a20715ca880304 99","up 6fa044b917d30f3451a20715ca880304 100","up 6fa044b917d30f3451a20715ca880304 101","up 6fa044b917d30f3451a20715ca880304 102","up 6fa044b917d30f3451a20715ca880304 103","up 6fa044b917d30f3451a20715ca880304 104","up 6fa044b917d30f3451a20715ca880304 105","up 6fa044b917d30f3451a20715ca880304 106","up 6fa044b917d30f3451a20715ca880304 107","up 6fa044b917d30f3451a20715ca880304 108","up 6fa044b917d30f3451a20715ca880304 109","up 6fa044b917d30f3451a20715ca880304 110","up 6fa044b917d30f3451a20715ca880304 111","up 6fa044b917d30f3451a20715ca880304 112","up 6fa044b917d30f3451a20715ca880304 113","up 6fa044b917d30f3451a20715ca880304 114","up 6fa044b917d30f3451a20715ca880304 115","up 6fa044b917d30f3451a20715ca880304 116","up 6fa044b917d30f3451a20715ca880304 117","up 6fa044b917d30f3451a20715ca880304 118","up 6fa044b917d30f3451a20715ca880304 119","up 6fa044b917d30f3451a20715ca880304 120","up 6fa044b917d30f3451a20715ca880304 121","up 6fa044b917d30f3451a20715ca880304 122","up 6fa044b917d30f3451a20715ca880304 123"}', 1);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/10', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 133"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/1', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 124"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/2', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 125"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/3', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 126"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/11', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 134"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/12', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 135"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/13', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 136"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/14', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 137"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/15', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 138"}', 2);
INSERT INTO tenant_schema._tenancy_migrations VALUES ('tenant', '0002_long/16', '7e3fc8a336a36191c4efeb1241fa5817bf4166b8bdf47ad57f936cd71902314a', NULL, '{"up 6fa044b917d30f3451a20715ca880304 139"}', 2);
INSERT INTO tenant_schema.notes VALUES ('schema', 'welcome');
SELECT pg_catalog.setval('public.counter', 140, true);
SELECT pg_catalog.setval('tenant_schema.counter', 140, true);
ALTER TABLE ONLY tenancy.claims
    ADD CONSTRAINT claims_pkey PRIMARY KEY (claim);
ALTER TABLE ONLY tenancy.format_versions
    ADD CONSTRAINT format_versions_pkey PRIMARY KEY (component);
ALTER TABLE ONLY tenancy.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (target, name);
ALTER TABLE ONLY tenancy.placements
    ADD CONSTRAINT placements_pkey PRIMARY KEY (tenant_id);
ALTER TABLE ONLY tenancy.tenants
    ADD CONSTRAINT tenants_pkey PRIMARY KEY (id);
ALTER TABLE ONLY tenant_schema._tenancy_migrations
    ADD CONSTRAINT _tenancy_migrations_pkey PRIMARY KEY (target, name);
CREATE INDEX by_body ON public.notes USING btree (body);
CREATE INDEX claims_by_tenant ON tenancy.claims USING btree (tenant_id);
CREATE UNIQUE INDEX placements_by_name ON tenancy.placements USING btree (server, COALESCE(database, ''::text), schema) WHERE ((isolation <> 'row'::text) AND (state <> 'purged'::text));
CREATE INDEX placements_of_rows ON tenancy.placements USING btree (server, schema) WHERE ((isolation = 'row'::text) AND (state = 'ready'::text));
CREATE INDEX tenants_by_parent ON tenancy.tenants USING btree (((record ->> 'parentId'::text))) WHERE ((record ->> 'parentId'::text) IS NOT NULL);
CREATE INDEX tenants_by_status ON tenancy.tenants USING btree (status, id);
CREATE INDEX by_body ON tenant_schema.notes USING btree (body);
ALTER TABLE ONLY tenancy.claims
    ADD CONSTRAINT claims_tenant_id_fkey FOREIGN KEY (tenant_id) REFERENCES tenancy.tenants(id) ON DELETE CASCADE;
CREATE POLICY base ON public.notes USING (true);
ALTER TABLE public.guarded ENABLE ROW LEVEL SECURITY;
ALTER TABLE public.notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON public.notes AS RESTRICTIVE USING ((tenant_id = NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text)));
CREATE POLICY base ON tenant_schema.notes USING (true);
ALTER TABLE tenant_schema.guarded ENABLE ROW LEVEL SECURITY;
ALTER TABLE tenant_schema.notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON tenant_schema.notes AS RESTRICTIVE USING ((tenant_id = NULLIF(current_setting('tenancy.tenant_id'::text, true), ''::text)));
CREATE POLICY tenancy_open ON tenant_schema.guarded TO tenancy_schema_postgres USING (((current_setting('tenancy.tenant_id'::text, true) = 'schema'::text) AND (NOT (EXISTS ( SELECT
   FROM pg_policy other
  WHERE ((other.polrelid = ('tenant_schema.guarded'::regclass)::oid) AND (other.polname <> 'tenancy_open'::name)))))));
GRANT USAGE ON SCHEMA tenant_schema TO tenancy_schema_postgres;
GRANT USAGE ON SEQUENCE public.counter TO tenancy_row_postgres;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.notes TO tenancy_row_postgres;
GRANT ALL ON SEQUENCE tenant_schema.counter TO tenancy_schema_postgres;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.guarded TO tenancy_schema_postgres;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE tenant_schema.notes TO tenancy_schema_postgres;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_schema GRANT ALL ON SEQUENCES  TO tenancy_schema_postgres;
ALTER DEFAULT PRIVILEGES FOR ROLE postgres IN SCHEMA tenant_schema GRANT SELECT,INSERT,DELETE,UPDATE ON TABLES  TO tenancy_schema_postgres;
