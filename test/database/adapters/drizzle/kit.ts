import { execFile } from 'node:child_process'
import { cp, mkdir, mkdtemp, readdir, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { promisify } from 'node:util'

const root = resolve(import.meta.dirname, '../../../..')

/** A user's project, in which the build is installed beside Drizzle and with no Fastify. */
export async function kitProject (t, manifest = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'drizzle-test-'))
  t.teardown(() => rm(folder, { recursive: true, force: true }))
  await mkdir(join(folder, 'node_modules'))
  for (const name of ['dist', 'package.json']) {
    await cp(join(root, name), join(folder, 'node_modules/fastify-tenancy', name), { recursive: true })
  }
  await symlink(join(root, 'node_modules/drizzle-orm'), join(folder, 'node_modules/drizzle-orm'))
  await writeFile(join(folder, 'package.json'), JSON.stringify(manifest))
  const run = async (...args) =>
    await promisify(execFile)('/usr/bin/env', ['-u', 'NODE_OPTIONS', process.execPath, ...args], { cwd: folder })

  return {
    folder,
    run,
    /** Resolves to what drizzle-kit said, and to all migrations so far. */
    async generate (schema: string, ...flags: string[]) {
      await writeFile(join(folder, 'schema.ts'), schema)
      const { stdout, stderr } = await run(
        join(root, 'node_modules/drizzle-kit/bin.cjs'),
        'generate',
        '--dialect=postgresql',
        '--schema=schema.ts',
        '--out=out',
        ...flags
      )
      const names = (await readdir(join(folder, 'out'))).filter((name) => name.endsWith('.sql')).sort()
      return {
        said: stdout + stderr,
        migrations: await Promise.all(names.map((name) => readFile(join(folder, 'out', name), 'utf8')))
      }
    }
  }
}
