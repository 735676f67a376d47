import type { FastifyInstance } from 'fastify'
import { execute, withPostgres } from '../postgres.js'
import { figure, spread, table } from '../report.js'
import { createTenants, openFleet, TENANTS, urlOf, type Mode } from './fleet.js'
import { compareMigrations } from './migrations.js'
import { compareQueries } from './queries.js'
import * as schema from './schema.js'

/** One creation is too noisy a sample, so a figure covers this many, up to the one named. */
const WINDOW = 20

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, folder) => {
    const apps: FastifyInstance[] = []
    const creations: string[][] = []

    async function build (mode: Mode): Promise<FastifyInstance> {
      const url = urlOf(serverUrl, mode)
      await execute(serverUrl, `create database ${new URL(url).pathname.slice(1)}`)
      const app = await openFleet(serverUrl, mode, folder)
      apps.push(app)
      const times = await createTenants(app)
      creations.push([mode, ...[100, TENANTS].map((nth) => spread(times.slice(nth - WINDOW, nth), 1))])
      await execute(url, 'vacuum analyze')
      return app
    }

    try {
      await build('row')
      const schemaApp = await build('schema')
      console.log(`${table(['Mode', 'Creating the 100th tenant, ms', `Creating the ${figure(TENANTS)}th, ms`], creations)}\n`)
      await compareQueries(serverUrl, folder)
      await compareMigrations(schemaApp, urlOf(serverUrl, 'schema'), folder)
    } finally {
      await Promise.allSettled(apps.map(async (app) => await app.close()))
    }
  })
}
