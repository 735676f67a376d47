import type { FastifyInstance } from 'fastify'
import { execute, withPostgres } from '../postgres.js'
import { createTenants, openFleet, urlOf, type Mode } from './fleet.js'
import { compareMigrations } from './migrations.js'
import { compareQueries } from './queries.js'
import * as schema from './schema.js'

export async function run (): Promise<void> {
  await withPostgres(schema, async (serverUrl, folder) => {
    const apps: FastifyInstance[] = []

    async function build (mode: Mode): Promise<FastifyInstance> {
      const url = urlOf(serverUrl, mode)
      await execute(serverUrl, `create database ${new URL(url).pathname.slice(1)}`)
      const app = await openFleet(serverUrl, mode, folder)
      apps.push(app)
      await createTenants(app)
      await execute(url, 'vacuum analyze')
      return app
    }

    try {
      await build('row')
      const schemaApp = await build('schema')
      await compareQueries(serverUrl, folder)
      await compareMigrations(schemaApp, serverUrl, folder)
    } finally {
      await Promise.allSettled(apps.map(async (app) => await app.close()))
    }
  }, { max_connections: 400 })
}
