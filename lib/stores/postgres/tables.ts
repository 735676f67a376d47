// The Postgres store's tables, as versioned setup steps. A database records how many steps of each component it has
// run, so never edit, reorder or remove a released step.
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

/** The index of tenants by parent. Databases record its version separately, under the component `families`. */
export const FAMILY_STEPS: readonly SetupStep[] = [
  (schema) =>
    `create index tenants_by_parent on ${schema}.tenants ((record ->> 'parentId')) where record ->> ` +
    "'parentId' is not null"
]
