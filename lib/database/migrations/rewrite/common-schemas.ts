// Rules for objects in a common schema: one that a tenants' migration names explicitly, such as `audit`. Only `public`
// is redirected, so all the tenants of a database share such a schema, and a purge leaves it alone.
import { quote } from '../../../shared/text.js'
import type { Token } from '../../sql/tokens.js'
import { readName, toWord } from '../../sql/words.js'
import { listBareTables, type Command } from './commands.js'
import type { Dialect } from './dialect.js'
import type { NameResolver } from './name-resolver.js'
import type { Target } from './targets.js'

export const DATABASE_MODE_ADVICE =
  "An app that keeps tenants' tables in several schemas is served by isolation: 'database'"

/** The schema of the command's first target, if that is a common schema. */
export function findCommonSchema ([target]: readonly Target[], dialect: Dialect): string | undefined {
  const schema = target?.schema
  const isRowSchema = dialect.mode === 'row' && schema === dialect.rowSchema
  return schema === 'public' || schema === 'pg_temp' || isRowSchema ? undefined : schema
}

/** The reason to refuse an object in a common schema that depends on one tenant's objects. */
export function toDependencyRefusal (schema: string): string {
  return `All tenants share the schema ${quote(schema)}, and this would tie an object there to one tenant's tables. ` +
    `Define it with no schema. ${DATABASE_MODE_ADVICE}`
}

/** Refuses an `ALTER … SET SCHEMA` that moves one of the tenant's objects to a common schema. */
export function findMoveRefusal (targets: readonly Target[], dialect: Dialect): string | undefined {
  // SET SCHEMA has two targets with the same token: the object where it is, and where it goes.
  const [source, destination] = targets
  if (source === undefined || destination?.token !== source.token) return undefined
  const schema = findCommonSchema([destination], dialect)
  if (schema === undefined || findCommonSchema([source], dialect) !== undefined) return undefined
  return (
    `All tenants share the schema ${quote(schema)}: ` +
    `only the first could move ${quote(source.name)} there, and it would outlive a purge. ` +
    `Leave it in the tenant's schema. ${DATABASE_MODE_ADVICE}`
  )
}

/** Whether the command uses a table, a trigger function or a parent that the tenants' own folder creates. */
function usesTenantObject (tokens: readonly Token[], names: NameResolver): boolean {
  const functionsAndParents = tokens.flatMap((token, at) => {
    const isTriggerFunction = toWord(tokens[at - 2]) === 'execute' && tokens[at + 1]?.text === '('
    const isParent = ['of', 'like'].includes(toWord(tokens[at - 1]))
    return isTriggerFunction || isParent ? readName(token) ?? [] : []
  })
  return [...listBareTables(tokens), ...functionsAndParents].some((name) => names.getFacts(name).own !== undefined)
}

/** Whether a command that creates something is `CREATE TABLE … AS SELECT` or `SELECT … INTO`. */
function fillsTableFromQuery (tokens: readonly Token[]): boolean {
  const words = tokens.map(toWord)
  return words[0] === 'select' || (words.slice(0, 3).includes('table') && words.includes('select'))
}

/** Whether the command can run again for the next tenant. Nested code is assumed to make its own check. */
function isIdempotent ({ tokens, isNested }: Command): boolean {
  return isNested || /\b(?:if not exists|or replace)\b/.test(tokens.slice(0, 8).map(toWord).join(' '))
}

/** Refuses what would work in a common schema only for the first tenant, or would leave a tenant's data there. */
export function findCommonSchemaRefusal (
  command: Command,
  targets: readonly Target[],
  dialect: Dialect,
  names: NameResolver
): string | undefined {
  const schema = findCommonSchema(targets, dialect)
  const [target] = targets
  if (schema === undefined || target === undefined || target.action === 'remove') {
    return findMoveRefusal(targets, dialect)
  }
  const dependsOnTenant = usesTenantObject(command.tokens, names)
  // The shared rows are migrated once, so there is no second tenant to clash with. A copy of their rows would still
  // escape a purge.
  if (dialect.mode === 'row') {
    const copiesRows = dependsOnTenant && target.action === 'create' && fillsTableFromQuery(command.tokens)
    return copiesRows ? toDependencyRefusal(schema) : undefined
  }
  if (dependsOnTenant) return toDependencyRefusal(schema)
  if (target.action !== 'create' || isIdempotent(command)) return undefined
  return (
    `All tenants share the schema ${quote(schema)}: ` +
    `only the first could create ${quote(target.name)} there, and it would outlive a purge. ` +
    `Define it with no schema, or move it to the sharedMigrations folder. ${DATABASE_MODE_ADVICE}`
  )
}
