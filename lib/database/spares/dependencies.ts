// Finds what some SQL depends on, by following the names in it to the routines, SQL views and triggers in a spare.
import type { ISql } from 'postgres'
import type { Location } from '../location.js'
import type { DatabaseSettings } from '../settings.js'
import { findDependencies, listWords, mentions, type Command, type Dependency } from './commands.js'

export interface Trace {
  readonly dependencies: ReadonlySet<Dependency>
  /** The SQL, and the definitions that it leads to. */
  readonly texts: readonly string[]
  readonly words: ReadonlySet<string>
}

export interface TraceOptions {
  /** Whether to follow the triggers and rules of the tables that are named. */
  readonly withTriggers?: boolean
  /** Commands whose routines may not be in the catalogue. */
  readonly commands?: readonly Command[]
}

interface Definition {
  readonly text: string | null
  readonly dependency: Dependency | null
}

/** Each spare is used once, so a random value is as good in a spare as at signup. */
const RANDOM_FUNCTIONS = ['uuid_generate_v4', 'gen_random_uuid', 'gen_random_bytes', 'gen_salt']
/** The bit in `pg_trigger.tgtype` for each event, and the words of the commands that can cause the event. */
const TRIGGER_EVENTS = [[4, 'insert merge copy'], [8, 'delete merge'], [16, 'update merge'], [32, 'truncate']] as const

/** Returns a test of whether the text may call a routine: the name's last word comes before an opening parenthesis. */
function createCallTest (text: string): (name: string) => boolean {
  const found = text.toLowerCase().matchAll(/(?<![\p{L}\p{N}_])([\p{L}\p{N}_]+)"?\s*\(/gu)
  const called = new Set(Array.from(found, ([, word]) => word))
  return (name) => called.has([...listWords(name)].at(-1))
}

/** Only the schemas on the search path, and those that the SQL names, are searched. */
async function readDefinitions (
  sql: ISql,
  { sharedSchemas }: DatabaseSettings,
  { schema, database }: Location,
  text: string,
  withTriggers: boolean
): Promise<Definition[]> {
  const words = listWords(text)
  // A name is in lower case unless it was quoted.
  const quoted = Array.from(text.matchAll(/"([^"]+)"/g), ([, name = '']) => name)
  const names = [...new Set([...words, ...quoted])]
  const calls = names.filter(createCallTest(text))
  const events = TRIGGER_EVENTS.reduce((bits, [bit, verbs]) =>
    withTriggers && verbs.split(' ').some((verb) => words.has(verb)) ? bits + bit : bits, 0)
  return await sql<Definition[]>`
    with schemas as (
      select oid, nspname from pg_namespace
      where nspname = any (${[schema, ...sharedSchemas, ...names]}::text[]::name[])
        and nspname !~ '^(pg_|information_schema$)'
    ), relations as (
      select c.oid, relkind, nspname from pg_class c join schemas n on n.oid = relnamespace
      where relname = any (${names}::text[]::name[]) and relkind in ('r', 'p', 'v', 'm', 'f')
    ), own as (
      select * from relations where nspname = ${schema} or ${database !== null}
    ), routines as (
      select p.oid from pg_proc p join schemas n on n.oid = pronamespace
      where proname = any (${calls}::text[]::name[]) and proname <> all (${RANDOM_FUNCTIONS}::text[]::name[])
        and prorettype <> 'trigger'::regtype
      union
      select tgfoid from pg_trigger join own on own.oid = tgrelid where not tgisinternal and tgtype & ${events}::int > 0
    )
    select case when lanname in ('sql', 'plpgsql') then coalesce(pg_get_function_sqlbody(p.oid), prosrc) end as text,
      case when lanname not in ('sql', 'plpgsql') and provolatile <> 'i' then 'unknown' end as dependency
    from routines join pg_proc p using (oid) join pg_language l on l.oid = prolang
    union all
    select case when ev_type = '1' then pg_get_viewdef(ev_class) else pg_get_ruledef(r.oid) end, null
    from pg_rewrite r join own on own.oid = ev_class where ev_type = '1' or ${events > 0}
    union all
    select null, 'outside' from relations
    where relkind = 'f'
      or (oid not in (select oid from own) and nspname <> all (${[...sharedSchemas]}::text[]::name[]))`
}

/** Whether the words name a table of the option `sharedTables`. */
export function mentionsSharedTable ({ sharedTables }: DatabaseSettings, words: ReadonlySet<string>): boolean {
  return sharedTables.some(({ name }) => mentions(words, name))
}

/** It errs on the side of finding a dependency, since it goes by words and does not resolve them as Postgres does. */
export async function trace (
  sql: ISql,
  settings: DatabaseSettings,
  location: Location,
  start: readonly string[],
  { withTriggers = false, commands = [] }: TraceOptions = {}
): Promise<Trace> {
  const texts = new Set(start)
  const dependencies = new Set<Dependency>()
  let words = new Set<string>()
  for (let known = 0; known < texts.size;) {
    known = texts.size
    const all = [...texts].join('\n')
    words = listWords(all)
    const isCalled = createCallTest(all)
    for (const { routine, text } of commands) if (routine !== undefined && isCalled(routine)) texts.add(text)
    for (const { text, dependency } of await readDefinitions(sql, settings, location, all, withTriggers)) {
      if (text !== null) texts.add(text)
      if (dependency !== null) dependencies.add(dependency)
    }
  }
  for (const text of texts) for (const dependency of findDependencies(text)) dependencies.add(dependency)
  if (mentionsSharedTable(settings, words)) dependencies.add('outside')
  return { dependencies, texts: [...texts], words }
}
