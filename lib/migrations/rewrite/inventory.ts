import { identifier } from '../../sql/quote.js'
import { Cursor, nameOf, wordOf } from '../../sql/words.js'
import { commandsOf, statementsOf } from './commands.js'
import { isInPublic, isNew, TargetReader, type Target } from './targets.js'
import type { Extension, Script } from '../script.js'

/** The script's top-level CREATE EXTENSION statements. */
export function extensionsOf (script: Script): Extension[] {
  const extensions: Extension[] = []
  for (const { tokens } of statementsOf(script)) {
    const cursor = new Cursor(tokens)
    if (!cursor.take('create extension if not exists', 'create extension')) continue
    const name = nameOf(tokens[cursor.at++]) ?? ''
    cursor.take('with')
    const options = tokens.slice(cursor.at)
    const at = options.findIndex((token) => wordOf(token) === 'schema')
    const chosen = at === -1 ? 'public' : nameOf(options.splice(at, 2)[1]) ?? ''
    const rest = options.map(({ text }) => ` ${text}`).join('')
    extensions.push({
      name,
      sqlFor: (schema) => `CREATE EXTENSION IF NOT EXISTS ${identifier(name)} SCHEMA ${identifier(chosen === 'public' ? schema : chosen)}${rest}`
    })
  }
  return extensions
}

/** What the script creates or gives a new name, with no schema or in `public`. */
export function objectsMadeBy (script: Script): Target[] {
  const reader = new TargetReader()
  const made: Target[] = []
  for (const statement of statementsOf(script)) {
    for (const command of commandsOf(statement)) made.push(...reader.read(command).filter((target) => isNew(target) && isInPublic(target)))
  }
  return made
}

/** The tables, views and materialized views that the scripts create or rename something to, temporary ones apart. */
export function relationsNamedIn (scripts: Iterable<Script>): Set<string> {
  return new Set([...scripts].flatMap(objectsMadeBy).filter(({ kind }) => kind === 'table').map(({ name }) => name))
}
