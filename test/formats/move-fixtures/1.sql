-- Version 1 of what moves store, on top of an app with the row tenants a and b. Never edit this file.
-- a has moved to the schema moved_a, and its rows are kept. The move of b to moved_b died during its switch.
create or replace function "tenancy".enter (as_role text, path text, tenant text, own_schema text, timeout text) returns void language plpgsql as $$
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
      if not pg_catalog.pg_try_advisory_xact_lock_shared(
        1111074818, pg_catalog.hashtext(coalesce(tenant, ''))
      ) then
        raise exception 'the tenant is paused for a move or a restore' using errcode = 'TN002';
      end if;
      declare
        fence pg_catalog.regclass := pg_catalog.to_regclass('"tenancy".fence_' || pg_catalog.left(
          pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to(own_schema || ' ' || tenant, 'UTF8')), 'hex'),
          32
        ));
        closed_by bigint;
      begin
        if fence is not null then
          execute pg_catalog.format('select last_value from %s', fence) into closed_by;
          if closed_by <> 0 then
            raise exception 'the tenant has moved' using errcode = 'TN003', detail = closed_by;
          end if;
        end if;
      end;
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
insert into tenancy.format_versions values ('fences', 1), ('tenant_copies', 1);

create table tenancy.tenant_copies (
  id bigint primary key,
  tenant_id text collate "C" not null,
  isolation text not null,
  server text not null,
  database text,
  schema text not null,
  state text not null,
  keep_until timestamptz,
  created_at timestamptz not null default now()
);
create index tenant_copies_by_tenant on tenancy.tenant_copies (tenant_id);
create unique index tenant_copies_by_name on tenancy.tenant_copies (server, coalesce(database, ''), schema)
  where isolation <> 'row' and state <> 'dropped';
insert into tenancy.tenant_copies (id, tenant_id, isolation, server, database, schema, state, keep_until) values
  (101, 'a', 'row', 'default', null, 'public', 'kept', '2999-01-01'),
  (202, 'b', 'schema', 'default', null, 'moved_b', 'filling', null);

create sequence "tenancy".fence_3eea0005214d27469404797ca70e8224 minvalue 0;
select setval('"tenancy".fence_3eea0005214d27469404797ca70e8224', 101);
create sequence "tenancy".fence_77667af219b2146cd9723427ec953351 minvalue 0;
select setval('"tenancy".fence_77667af219b2146cd9723427ec953351', 202);

create schema moved_b;
create unlogged table tenancy.move_202 (part oid not null, sign integer not null, image text collate "C" not null);
create function tenancy.move_202 () returns trigger language plpgsql security definer as $$ begin
  insert into tenancy.move_202
  values (tg_relid, tg_argv[0]::integer, case tg_argv[0] when '1' then new::text else old::text end);
  return null;
end $$;
create trigger tenancy_move_202_new after update or insert on notes for each row when (new.tenant_id = 'b')
  execute function tenancy.move_202('1');
create trigger tenancy_move_202_old after update or delete on notes for each row when (old.tenant_id = 'b')
  execute function tenancy.move_202('-1');
