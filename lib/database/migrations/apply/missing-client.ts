// Notices a migration of Kysely or Knex that is being run as a data migration, because the option is missing.
import { badFile } from '../files/text.js'

/** What such a migration reads from its argument. A scope has none of these, unless the app has such a resource. */
const CLIENT_MEMBERS = [
  'schema', 'raw', 'transaction', 'withSchema', 'select', 'getExecutor', 'executeQuery', 'introspection', 'selectFrom',
  'insertInto', 'updateTable', 'deleteFrom'
]
/** Knex is called as a function, which no getter can notice, but its migrations all give it the same name. */
const TAKES_KNEX = /^(?:async\s+)?(?:(?:function\b\s*)?\w*\s*\(\s*)?knex\b/

const refusals = new WeakSet<object>()

function needsClient (path: string): Error {
  const error = badFile(
    path,
    'is a migration of Kysely or Knex, and was given a scope. Set the option migrationClient of the database plugin, ' +
      'and do not export migrationClient = false'
  )
  refusals.add(error)
  return error
}

/** Whether the error suggests that a module was given the wrong kind of argument. */
export function isWrongArgument (error: unknown): boolean {
  return error instanceof TypeError || refusals.has(Object(error))
}

/** Calls a data module's function. It throws if that used its argument as a client, even if it caught the error. */
export async function callDataModule (
  path: string,
  migrate: (argument: unknown) => unknown,
  argument: unknown
): Promise<void> {
  if (TAKES_KNEX.test(migrate.toString())) throw needsClient(path)
  let refusal: Error | undefined
  for (const name of CLIENT_MEMBERS.filter((member) => !(member in (argument as object)))) {
    Object.defineProperty(argument, name, { get () { throw (refusal ??= needsClient(path)) } })
  }
  try {
    await migrate(argument)
  } catch (error) {
    throw refusal ?? error
  }
  if (refusal !== undefined) throw refusal
}
