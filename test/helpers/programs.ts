import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

export { freePort } from '../../tools/servers/postgres.js'

/** The path of a system program, with tap's `skip` option for when it is missing. In CI a missing one is an error. */
export function systemProgram (name: string, installCommand = `apt-get install ${name}`) {
  const path = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, name))
    .find((file) => existsSync(file))
  const hint = `${name} is missing. Install it, as with: ${installCommand}`
  if (path === undefined && process.env.CI === 'true') throw new Error(hint)
  return { path, skip: path === undefined && hint }
}
