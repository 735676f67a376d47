import { execFile } from 'node:child_process'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { generatePrismaClient, PRISMA_PACKAGES } from '../../layers/prisma.js'
import { createProject, type Project } from '../../layers/project.js'
import { contest, type Entrant } from '../contest.js'
import { createTenants, openFleet, POOL, TENANTS, urlOf } from '../database/fleet.js'
import * as schema from '../database/schema.js'
import { execute, withPostgres } from '../postgres.js'
import { figure, median, ratios, spread, table, verdict } from '../report.js'
import type { Client } from './client.js'
import { MODELS, PRISMA_SCHEMA } from './prisma-schema.js'

interface Layer {
  readonly title: string
  readonly file: string
  readonly packages: readonly string[]
}

const LAYERS: readonly Layer[] = [
  { title: 'node-postgres', file: 'pg.js', packages: [] },
  { title: 'Kysely', file: 'kysely.js', packages: ['kysely'] },
  { title: 'Knex', file: 'knex.js', packages: ['knex', 'pg'] },
  { title: 'Prisma', file: 'prisma.js', packages: PRISMA_PACKAGES },
  { title: 'Drizzle 0.45', file: 'drizzle.js', packages: ['root:drizzle-orm', 'pg'] },
  { title: 'Drizzle 1.0', file: 'drizzle.js', packages: ['drizzle-orm', 'pg'] }
]

const CONTENDER = new URL('contender.ts', import.meta.url)
/** For each layer. */
const ROUNDS = 15
const ENTRANTS: Record<keyof Client, Entrant> = {
  plain: { title: 'a filter by hand' },
  recipe: { title: 'set_config in a transaction' },
  scoped: { title: 'row mode' }
}

async function prepareProject ({ file, packages }: Layer): Promise<Project> {
  const read = async (name: string): Promise<string> =>
    await readFile(join(import.meta.dirname, 'clients', name), 'utf8')
  const project = await createProject(packages)
  await project.write({ 'common.js': await read('common.js'), 'client.js': await read(file) })
  if (packages === PRISMA_PACKAGES) {
    await project.write({ 'schema.prisma': PRISMA_SCHEMA })
    await generatePrismaClient(project, 'schema.prisma', 'generated')
  }
  return project
}

async function measureFirstQueries (args: readonly string[]): Promise<string> {
  const program = ['--import=tsx', '--expose-gc', join(import.meta.dirname, 'first-queries.ts')]
  const rows: string[][] = []
  for (const [name, title] of [['scoped', 'scope.prisma'], ['plain', 'A client for each tenant']] as const) {
    const { stdout } = await promisify(execFile)(process.execPath, [...program, name, ...args])
    rows.push([title, ...JSON.parse(stdout)])
  }
  const headings = ['Tenants', 'First query, ms of processor', 'Heap for a tenant, kB', 'Resident, MB']
  return table([`Prisma with ${MODELS} models`, ...headings], rows)
}

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, migrations) => {
    const url = urlOf(serverUrl, 'row')
    await execute(serverUrl, `create database ${new URL(url).pathname.slice(1)}`)
    const app = await openFleet(serverUrl, 'row', migrations)
    await createTenants(app).finally(async () => await app.close())
    await execute(url, 'vacuum analyze')
    console.log(`${figure(TENANTS)} tenants, a pool of ${POOL}`)

    const rows: string[][] = []
    for (const layer of LAYERS) {
      const { title, packages } = layer
      const project = await prepareProject(layer)
      try {
        const args = [project.folder, url, migrations]
        const { plain, recipe, scoped } = await contest(CONTENDER, ENTRANTS, args, ROUNDS)
        rows.push([title, figure(median(scoped)), spread(ratios(scoped, plain), 2), spread(ratios(scoped, recipe), 2)])
        console.log(verdict(`${title} against a filter by hand`, scoped, plain, 0.9))
        console.log(verdict(`${title} against set_config in a transaction`, scoped, recipe, 2), '\n')
        if (packages === PRISMA_PACKAGES) console.log(await measureFirstQueries(args), '\n')
      } finally {
        await project.remove()
      }
    }
    const headings = [ENTRANTS.plain, ENTRANTS.recipe].map(({ title }) => `Against ${title}`)
    console.log(`${table(['Layer', 'Queries a second', ...headings], rows)}\n\nEvery answer was right.`)
  })
}
