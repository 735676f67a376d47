import { eq } from 'drizzle-orm'
import type { Scope } from 'fastify-tenancy'
import tenantContext from 'fastify-tenancy/context'
import { contend } from '../contest.js'
import { idOf, tenantAt, TENANTS } from '../database/fleet.js'
import { byHand, openProjects, optional, PROJECTS, required, TASKS } from './fleet.js'

export type Contender = keyof typeof CONTENDERS
type Select = (tenantId: string, project: number) => PromiseLike<Array<{ title: string }>>

const [name, url, migrations] = process.argv.slice(2) as [Contender, string, string]
const app = await openProjects(url, migrations)
// The example app's types declare this context too, as one of its own projects.
await app.register(tenantContext, {
  contexts: {
    project: { key: () => undefined, resolve: (id) => ({ id, name: '', tenantId: '' }), id: ({ id }) => id }
  }
})
await app.ready()
const { run } = app.tenancy

/** Enters every tenant's every project beforehand, so that only the query is timed. */
async function entered (
  query: (scope: Scope, project: number) => ReturnType<Select>,
  hasContext: boolean
): Promise<Select> {
  const scopes = new Map<string, Scope[]>()
  for (let index = 0; index < TENANTS; index++) {
    const enter = async (project: number): Promise<Scope> =>
      await run(idOf(index), (scope) => (hasContext ? scope.withContext({ project }, (inner) => inner) : scope))
    scopes.set(
      idOf(index),
      await Promise.all(Array.from({ length: PROJECTS }, async (_, project) => await enter(project)))
    )
  }
  return (tenantId, project) => query(scopes.get(tenantId)?.[project] as Scope, project)
}

const filtered = ({ db }: Scope, project: number): ReturnType<Select> =>
  db.select({ title: byHand.title }).from(byHand).where(eq(byHand.projectId, project))
const scoped = ({ db }: Scope): ReturnType<Select> => db.select({ title: required.title }).from(required)

const CONTENDERS = {
  byHand: async (): Promise<Select> => await entered(filtered, false),
  required: async (): Promise<Select> => await entered(scoped, true),
  optional: async (): Promise<Select> =>
    await entered(({ db }) => db.select({ title: optional.title }).from(optional), true),
  entering: async (): Promise<Select> => (tenantId, project) =>
    run(tenantId, (scope) => scope.withContext({ project }, scoped))
}

const select = await CONTENDERS[name]()
contend(async (turn) => {
  const [tenantId, project] = [idOf(tenantAt(turn)), Math.floor(turn / TENANTS) % PROJECTS]
  const rows = await select(tenantId, project)
  if (rows.length !== TASKS || rows.some(({ title }) => title !== `${tenantId} ${project}`)) {
    throw new Error(`${tenantId} got a wrong answer from ${name}`)
  }
})
