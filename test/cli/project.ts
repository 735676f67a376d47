import { spawn } from 'node:child_process'
import { existsSync } from 'node:fs'
import { cp, mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

const root = resolve(import.meta.dirname, '../..')
const manifest = JSON.parse(await readFile(join(root, 'package.json'), 'utf8'))

export async function until (isTrue: () => unknown): Promise<void> {
  for (let waited = 0; !await isTrue(); waited += 20) {
    if (waited > 30_000) throw new Error(`Never came true: ${isTrue}`)
    await sleep(20)
  }
}

export const shellWord = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`

/** A user's project with a copy of the build, so that it has no optional peer but those in `peers`. */
export async function project (t, files: Record<string, string>, { peers = [], env = {} } = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'cli-test-'))
  const children = []
  t.teardown(async () => {
    for (const child of children) child.kill('SIGKILL')
    await rm(folder, { recursive: true, force: true })
  })
  const installed = join(folder, 'node_modules/fastify-tenancy')
  for (const name of ['dist', 'package.json']) await cp(join(root, name), join(installed, name), { recursive: true })
  for (const name of ['fastify', ...Object.keys(manifest.dependencies), ...peers]) {
    await mkdir(dirname(join(folder, 'node_modules', name)), { recursive: true })
    await symlink(join(root, 'node_modules', name), join(folder, 'node_modules', name))
  }

  async function write (more: Record<string, string>): Promise<void> {
    for (const [name, text] of Object.entries(more)) {
      await mkdir(dirname(join(folder, name)), { recursive: true })
      await writeFile(join(folder, name), text)
    }
  }
  await write({ 'package.json': '{ "type": "module", "fastify-tenancy": { "app": "app.js" } }', ...files })

  /** In a process group of its own, as a shell runs it. `env` keeps tap's loaders out. */
  function launch (command: string[], cwd = '.') {
    const child = spawn('/usr/bin/env', ['-u', 'NODE_OPTIONS', '-u', 'NODE_PATH', ...command], {
      cwd: join(folder, cwd), env: { PATH: process.env.PATH, TERM: 'xterm', ...env }, detached: true
    })
    children.push(child)
    const output = { stdout: '', stderr: '' }
    for (const name of ['stdout', 'stderr']) {
      child[name].setEncoding('utf8').on('data', (text) => { output[name] += text })
    }
    return {
      child,
      output,
      ctrlC: () => process.kill(-child.pid, 'SIGINT'),
      ended: new Promise((resolve) => child.on('close', (code, signal) => resolve({ code: signal ?? code, ...output })))
    }
  }

  const bin = [process.execPath, join(installed, manifest.bin['fastify-tenancy'])]
  const start = (...args) => launch([...bin, ...args])
  const cli = (...args) => start(...args).ended
  return {
    folder,
    bin,
    write,
    launch,
    start,
    cli,
    has: (name) => existsSync(join(folder, name)),
    async json (...args) {
      const { stdout, ...rest } = await cli(...args, '--json')
      return { ...rest, value: JSON.parse(stdout) }
    }
  }
}

/** An app with a memory store, which makes its tenants at each boot. */
export const memoryApp = (body = '') => `
  import tenancy from 'fastify-tenancy'
  export default async function (app) {
    await app.register(tenancy, { centralDomains: ['example.com'] })
    const { tenants } = app.tenancy
    await tenants.create({ id: 'a1', slug: 'acme' })
    await tenants.create({ id: 'b2', slug: 'bolt' })
    ${body}
  }`

export const DATABASE_APP = `
  import { sql } from 'drizzle-orm'
  import tenancy from 'fastify-tenancy'
  import tenantDatabase from 'fastify-tenancy/database'
  import { postgresStore } from 'fastify-tenancy/stores/postgres'
  export default async function (app) {
    const url = process.env.DATABASE_URL
    await app.register(tenancy, { centralDomains: ['example.com'], store: postgresStore({ url }) })
    await app.register(tenantDatabase, {
      url, migrations: 'tenant', centralMigrations: 'central', lockTimeout: 0,
      seed: ({ db, tenant }) => db.execute(sql\`insert into notes (body) values (\${tenant.slug})\`)
    })
    // As a graceful-shutdown library does.
    process.on('SIGINT', () => process.exit(0))
  }`

const OWN = "tenant_id = nullif(current_setting('tenancy.tenant_id', true), '')"

export const MIGRATIONS = {
  'central/0000_plans.sql': 'create table plans (name text)',
  'central/0000_plans.down.sql': 'drop table plans',
  'tenant/0000_notes.sql': `
    create table notes (body text, tenant_id text not null default ${OWN.split(' = ')[1]});
    alter table notes enable row level security;
    create policy tenancy_base on notes using (true);
    create policy tenancy_isolation on notes as restrictive using (${OWN}) with check (${OWN});`
}

export const statuses = (results) => Object.fromEntries(results.map(({ slug, status }) => [slug ?? 'central', status]))
