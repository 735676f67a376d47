import { query } from './postgres.js'

export const loginAs = (url: string, username: string): string =>
  Object.assign(new URL(url), { username, password: 'hunter2' }).href

export const inDatabase = (url: string, name: string): string => Object.assign(new URL(url), { pathname: name }).href

/** Creates a user who is no superuser, and a database that it owns. `asSuperuser` leads to the same database. */
export async function ordinaryOwner (server, name: string, attributes = 'createdb createrole') {
  const user = server.uniqueName(name)
  await query(server.url, `create role ${user} login password 'hunter2' ${attributes}`)
  const asSuperuser = await server.newDatabase(`owner ${user}`)
  return { user, asSuperuser, url: loginAs(asSuperuser, user) }
}

/** The messages of an error and of all its causes. */
export async function failureOf (work): Promise<string> {
  const messages = []
  for (let error = await work.then(() => new Error('no error'), (error) => error); error; error = error.cause) {
    messages.push(error.message)
  }
  return messages.join('\n')
}

/** Runs the SQL that a cure gives after "run:". */
export async function applyCure (url: string, cure: string): Promise<void> {
  const statements = [...cure.matchAll(/[Rr]un: (.*?)(?:\. [A-Z]|$)/gm)].map(([, sql]) => sql)
  if (statements.length === 0) throw new Error(`There is no SQL in: ${cure}`)
  await query(url, statements.join(';'))
}
