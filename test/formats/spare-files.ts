/** The migrations of the spares in spare-fixtures/. Never edit them. The second cannot run in a spare. */
export const SPARE_FILES = {
  '0000_notes': `create table notes (
      tenant_id text default current_setting('tenancy.tenant_id'), at timestamptz default now(), body text);
    insert into notes (body) values ('early')`,
  '0001_late': "insert into notes (body) values (current_setting('tenancy.tenant_id'))"
}
