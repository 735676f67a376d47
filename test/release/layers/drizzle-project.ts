import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { createProject } from '../../../tools/layers/project.js'

export const VERSIONS = ['0.45', '1.0']

const PACKAGES = `
  export * as orm from 'drizzle-orm'
  export * as pg from 'drizzle-orm/pg-core'
  export * as driver from 'drizzle-orm/postgres-js'
  export * from 'fastify-tenancy/drizzle'
  export { default as Fastify } from 'fastify'
  export { default as tenancy } from 'fastify-tenancy'
  export { default as tenantContext } from 'fastify-tenancy/context'
  export { default as tenantDatabase } from 'fastify-tenancy/database'
  export { postgresStore } from 'fastify-tenancy/stores/postgres'`

/** A user's project with one version of Drizzle and of drizzle-kit. */
export async function drizzleProject (t, version: string, others: string[] = []) {
  const from = version === '0.45' ? 'root:' : ''
  const project = await createProject([`${from}drizzle-orm`, `${from}drizzle-kit`, ...others])
  t.teardown(project.remove)
  await project.write({ 'packages.js': PACKAGES })
  const { bin } = JSON.parse(await readFile(join(project.folder, 'node_modules/drizzle-kit/package.json'), 'utf8'))
  const kit = (...args) => project.node([join('node_modules/drizzle-kit', bin['drizzle-kit']), ...args])
  const migrations = join(project.folder, 'migrations')
  const loadPackages = () => project.load<any>('packages.js')

  return {
    ...project,
    migrations,
    kit,
    loadPackages,
    generate: (...flags) => kit('generate', '--dialect=postgresql', '--schema=schema.js', '--out=migrations', ...flags),

    /** The SQL of each migration, in order of their paths. */
    async readMigrations () {
      const paths = (await readdir(migrations, { recursive: true })).filter((path) => path.endsWith('.sql')).sort()
      return await Promise.all(paths.map((path) => readFile(join(migrations, path), 'utf8')))
    },

    /** An app that is made of the project's packages. */
    async buildApp (t, url, options = {}) {
      const { Fastify, tenancy, tenantDatabase, postgresStore } = await loadPackages()
      const app = Fastify()
      t.teardown(() => app.close())
      await app.register(tenancy, { centralDomains: ['app.test'], store: postgresStore({ url }) })
      await app.register(tenantDatabase, { url, prefix: `${new URL(url).pathname.slice(1)}_`, ...options })
      return { app }
    }
  }
}

export async function collect (rows) {
  const list = []
  for await (const row of rows) list.push(row)
  return list
}

/** The code blocks of one language in the guide to Drizzle. */
export async function readSamples (language: string) {
  const guide = await readFile(new URL('../../../docs/guide/drizzle.md', import.meta.url), 'utf8')
  const blocks = [...guide.matchAll(/^```(\w+)\n(.*?)^```/gms)]
  return blocks.filter((match) => match[1] === language).map((match) => match[2])
}
