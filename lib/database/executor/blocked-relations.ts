import { PostgresError } from 'postgres'

/**
 * Builds a statement that fails, and so rolls its transaction back, if the transaction has used one of `relations`.
 * That argument is SQL that lists oids. The statement reads the transaction's locks, so it also sees use through a view
 * or a function. It fails by a bad cast, the only way for plain SQL to raise an error.
 */
export function lockTrap (name: string, relations: string): string {
  return (
    `select ('tenancy ${name} on ' || relation)::integer from pg_catalog.pg_locks where pid = ` +
    `pg_catalog.pg_backend_pid() and relation in (${relations}) limit 1`
  )
}

/** If the error came from the guard statement with this name, returns the oid of the relation that was used. */
export function trappedRelation (error: unknown, name: string): number | undefined {
  const [, after] = error instanceof PostgresError ? error.message.split(`tenancy ${name} on `) : []
  return after === undefined ? undefined : parseInt(after)
}
