// Keeps the app's triggers and rules from firing for rows that are copied. `session_replication_role` would do that,
// but only a superuser may set it.
import type { ISql } from 'postgres'
import { identifier, literal } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import { tokenizeWithoutSpaces } from '../sql/tokens.js'
import { toWord } from '../sql/words.js'
import { alterBusyTable } from './brief-lock.js'
import { listPartsSql } from './constraints.js'
import { refused } from './errors.js'
import type { Session } from './session.js'
import type { TenantTable } from './tables.js'

interface Trigger {
  /** Quoted. */
  readonly table: string
  readonly root: number
  readonly name: string
  /** `pg_trigger.tgenabled`. */
  readonly mode: keyof typeof MODES
  /** Whether it is a partition's copy of its partitioned table's trigger. */
  readonly isInherited: boolean
  readonly definition: string
  readonly comment: string | null
}

type Rule = Pick<Trigger, 'table' | 'name' | 'mode'>

const MODES = { O: 'enable', A: 'enable always', R: 'enable replica', D: 'disable' }
/** The setting, and the condition that reads it, are stored formats. */
const COPYING = 'tenancy.copying'

/** A tenant role could make the setting, but may not use the plugin's own schema. */
const buildGuard = (systemSchema: string): string =>
  `(pg_catalog.current_setting('${COPYING}', true) is distinct from 'on'
    or not pg_catalog.has_schema_privilege(${literal(systemSchema)}, 'USAGE'))`

const isGuarded = ({ definition }: Trigger): boolean => definition.includes(`current_setting('${COPYING}'`)
const buildModeSql = ({ table, name }: Rule, mode: Trigger['mode'], kind = 'trigger'): string =>
  `alter table only ${table} ${MODES[mode]} ${kind} ${identifier(name)}`

async function listActiveRules (sql: ISql, tables: readonly TenantTable[]): Promise<Rule[]> {
  return await sql<Rule[]>`
    select ev_class::regclass::text as table, rulename::text as name, ev_enabled::text as mode
    from ${listPartsSql(sql, tables)} as part join pg_rewrite on ev_class = part.oid where ev_enabled in ('O', 'A')`
}

/** For the row-mode tables that a live move fills. Disabling a rule locks its table against all tenants. */
export async function assertNoRules (session: Session, tables: readonly TenantTable[]): Promise<void> {
  const [rule] = await session.transaction('read committed', async () => await listActiveRules(session.sql, tables))
  if (rule === undefined) return
  throw refused(
    `The table ${printable(rule.table)} has the rule ${quote(rule.name)}, which would apply to the copied rows. ` +
      'Replace it with a trigger, or choose schema or database mode'
  )
}

async function listTriggers (sql: ISql, tables: readonly TenantTable[]): Promise<Trigger[]> {
  return await sql<Trigger[]>`
    select tgrelid::regclass::text as table, root, tgname::text as name, tgenabled::text as mode,
      tgparentid <> 0 as "isInherited", pg_get_triggerdef(t.oid) as definition,
      obj_description(t.oid, 'pg_trigger') as comment
    from ${listPartsSql(sql, tables)} as part join pg_trigger t on tgrelid = part.oid
    where not tgisinternal and tgname !~ '^tenancy_(keep_tenant$|move_)' order by t.oid`
}

/** Adds a condition to a trigger's definition, as Postgres prints it. */
function addCondition (definition: string, condition: string): string {
  const tokens = tokenizeWithoutSpaces(definition)
  const each = tokens.findIndex((token, at) => toWord(token) === 'each' && toWord(tokens[at - 1]) === 'for')
  // What follows the function's name is strings, so the last EXECUTE FUNCTION is the clause itself.
  const execute = tokens.findLast((token, at) => toWord(token) === 'execute' && toWord(tokens[at + 1]) === 'function')
  const next = tokens[each + 2]
  if (each === -1 || execute === undefined || next === undefined) throw new Error(`Cannot read: ${definition}`)
  const own = next === execute ? '' : ` and ${definition.slice(next.start + next.text.length, execute.start).trim()}`
  return `${definition.slice(0, next.start)}when (${condition}${own}) ${definition.slice(execute.start)}`
}

/**
 * For the row-mode tables, where disabling a trigger would block the other tenants' writes until the copy commits.
 * Each trigger instead gets a condition that is false only in a transaction that copies, and it keeps that condition.
 */
export async function guardTriggers (session: Session, tables: readonly TenantTable[]): Promise<void> {
  const known = await session.transaction('read committed', async () => await listTriggers(session.sql, tables))
  for (const table of tables) {
    if (known.every((trigger) => trigger.root !== table.relation.oid || isGuarded(trigger))) continue
    await alterBusyTable(session, table.quotedName, async () => {
      await session.query(`lock table ${table.from} in share row exclusive mode`)
      const triggers = await listTriggers(session.sql, [table])
      const statements = [
        ...triggers.filter((each) => !each.isInherited && !isGuarded(each))
          .flatMap((each) => buildReplacement(each, buildGuard(session.systemSchema))),
        // Replacing a trigger enables it.
        ...triggers.filter(({ mode }) => mode !== 'O').map((each) => buildModeSql(each, each.mode))
      ]
      if (statements.length > 0) await session.query(statements.join(';\n'))
    })
  }
}

function buildReplacement ({ table, name, definition, comment }: Trigger, guard: string): string[] {
  const guarded = addCondition(definition, guard)
  if (!definition.startsWith('CREATE CONSTRAINT')) return [guarded.replace('CREATE', 'create or replace')]
  const on = `trigger ${identifier(name)} on ${table}`
  return [`drop ${on}`, guarded, ...comment === null ? [] : [`comment on ${on} is ${literal(comment)}`]]
}

/** Runs the work in the session's transaction. Row-mode tables must have been through `guardTriggers`. */
export async function withoutTriggers<T> (
  session: Session,
  tables: readonly TenantTable[],
  work: () => Promise<T>
): Promise<T> {
  const active = (await listTriggers(session.sql, tables))
    .filter((trigger) => (trigger.mode === 'O' || trigger.mode === 'A') && !isGuarded(trigger))
  const rules = await listActiveRules(session.sql, tables)
  await session.query([
    `set local ${COPYING} = 'on'`,
    'set constraints all deferred',
    ...active.map((trigger) => buildModeSql(trigger, 'D')),
    ...rules.map((rule) => buildModeSql(rule, 'D', 'rule'))
  ].join(';\n'))
  const result = await work()
  await session.query([
    // A table with deferred checks still pending cannot be altered.
    'set constraints all immediate',
    ...active.map((trigger) => buildModeSql(trigger, trigger.mode)),
    ...rules.map((rule) => buildModeSql(rule, rule.mode, 'rule')),
    `set local ${COPYING} = ''`
  ].join(';\n'))
  return result
}
