import { PostgresError } from 'postgres'

/**
 * A statement that fails, and so undoes its transaction, if that has used one of the relations, which are the inside of
 * an SQL list of oids. The locks tell, whatever view or function led there. A cast is the one way for plain SQL to
 * raise an error.
 */
export function lockTrap (name: string, relations: string): string {
  return (
    `select ('tenancy ${name} on ' || relation)::integer from pg_catalog.pg_locks where pid = ` +
    `pg_catalog.pg_backend_pid() and relation in (${relations}) limit 1`
  )
}

/** The oid that sprang the trap of that name, if the error is its own. */
export function trappedRelation (error: unknown, name: string): number | undefined {
  const [, after] = error instanceof PostgresError ? error.message.split(`tenancy ${name} on `) : []
  return after === undefined ? undefined : parseInt(after)
}
