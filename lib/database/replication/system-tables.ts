// The plugin's own tables for `sharedTables.replicate`. They are stored formats, so never change a released step.
import type { SetupStep } from '../../shared/postgres/versioned-setup.js'

/**
 * For the central database and every replica. The table has one row. In the central database, `issued` is the version
 * of the last snapshot. In a replica, `applied` and `checksum` are those of the last snapshot that was written, and
 * `is_complete` says that nothing of it was left out and no row had to be kept.
 */
export const REPLICATION_STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.replication (
      id text primary key default gen_random_uuid()::text,
      issued bigint not null default 0,
      applied bigint not null default 0,
      checksum text,
      is_complete boolean not null default false
    );
    insert into ${schema}.replication default values`
]

/** For the central database. An empty `database` stands for the server's main database. */
export const REPLICA_STEPS: readonly SetupStep[] = [
  (schema) => `
    create table ${schema}.replicas (
      list text not null,
      server text not null,
      database text not null,
      checksum text not null,
      version bigint not null,
      is_done boolean not null,
      retry_at timestamptz not null,
      primary key (list, server, database)
    );
    create table ${schema}.replica_checks (list text primary key, checked_at timestamptz not null)`
]
