import type { SetupStep } from '../../shared/postgres/versioned-setup.js'

export const COMPONENT = 'store'

export const STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.tenants (
      id text collate "C" primary key,
      record jsonb not null,
      slug text collate "C" generated always as (record ->> 'slug') stored,
      status text collate "C" not null generated always as (record ->> 'status') stored
    );
    create index tenants_by_status on ${schema}.tenants (status, id);

    create table ${schema}.claims (
      claim text collate "C" primary key,
      tenant_id text collate "C" not null references ${schema}.tenants on delete cascade
    );
    create index claims_by_tenant on ${schema}.claims (tenant_id)`
]

/** A component of its own, so that a release which does not know it still opens the tables. */
export const FAMILY_STEPS: readonly SetupStep[] = [
  (schema) =>
    `create index tenants_by_parent on ${schema}.tenants ((record ->> 'parentId')) where record ->> ` +
    "'parentId' is not null"
]
