import type { FastifyInstance } from 'fastify'
import type { Provisioner, Scope } from 'fastify-tenancy'
import type { Placement } from 'fastify-tenancy/database'
import { QUEUE, type AppReading, type Moment, type Place, type Progress } from '../protocol.js'
import { move } from './moves.js'
import type { Noise } from './noise.js'
import type { Saboteur } from './saboteur.js'

const held = new Set<string>()

function tell (progress: Progress): void {
  process.send?.(progress)
}

function begin ({ tenant }: Scope): void {
  if (held.has(tenant.id)) tell('begun')
}

async function hold ({ tenant }: Scope): Promise<void> {
  if (!held.has(tenant.id)) return
  tell('held')
  await new Promise(() => {})
}

/**
 * These go before and after the plugins' own, so that work on a held tenant is announced, and cannot end before the
 * kill.
 */
export const firstProvisioner: Provisioner = { provision: begin, purge: hold }
export const lastProvisioner: Provisioner = { provision: hold, purge: begin }

// The return type is inferred, since the drill's side takes the calls' types from it.
function callsOf (app: FastifyInstance, reading: AppReading, saboteur: Saboteur, noise: Noise) {
  const { tenancy } = app
  const { tenants, migrations } = tenancy
  return {
    create: async (input: Parameters<typeof tenants.create>[0]) => { await tenants.create(input) },
    provision: async (id: string) => { await tenants.provision(id) },
    rename: async (id: string, slug: string) => { await tenants.update(id, { slug }) },
    change: async (id: string, how: 'suspend' | 'activate' | 'delete' | 'restore' | 'purge') => {
      await tenants[how](id)
    },
    statusOf: async (slug: string) => (await tenants.findBySlug(slug))?.status ?? 'unknown',
    locate: async (id: string) => ({
      ...await tenancy.placement(id) as Placement & Place,
      folder: await tenancy.run(id, ({ storage }) => storage.root)
    }),
    move: async (id: string, to: Place, at?: Moment) => await move(app, id, to, at),
    dropSource: async (id: string) => { await tenancy.transfer.dropSource(id) },
    hold: async (id: string) => { held.add(id) },
    migrate: async (concurrency: number) => {
      const results = await migrations.run({
        concurrency,
        onResult: ({ status }) => { if (status === 'changed') tell('migrated') }
      })
      return results.flatMap(({ slug, error }) => error === undefined ? [] : [`${slug}: ${error.message}`])
    },
    behind: async () => (await migrations.status()).filter(({ status }) => status !== 'current').length,
    doctor: async () => await tenancy.doctor(),
    readiness: async () => saboteur.readiness(await tenancy.readiness()),
    waiting: async () => tenancy.stats().connections?.default?.waiting ?? 0,
    startNoise: async (id: string) => await noise.start(id),
    endNoise: async () => await noise.end(),
    spendQuota: async (id: string) => await noise.spendQuota(id),
    mostRunningJobs: async (id: string) => noise.getMostRunningJobs(id),
    countUnfinishedJobs: async (id: string) => await tenancy.run(id, async ({ queue }) => {
      const { waiting, active, delayed } = await queue(QUEUE).getJobCounts()
      return waiting + active + delayed
    }),
    storageBytes: async (id: string) => await tenancy.run(id, async ({ usage }) => (await usage.get()).storageBytes),
    read: async () => reading
  }
}

export type AdminCalls = ReturnType<typeof callsOf>

/** Fastify's answer would leave out the causes. */
function describe (error: unknown): string {
  if (!(error instanceof Error)) return String(error)
  return error.cause === undefined ? error.message : `${error.message}: ${describe(error.cause)}`
}

export function addAdminRoute (app: FastifyInstance, reading: AppReading, saboteur: Saboteur, noise: Noise): void {
  const calls = callsOf(app, reading, saboteur, noise)
  app.post<{ Params: { call: keyof AdminCalls }; Body: unknown[] }>(
    '/admin/:call',
    { config: { tenancy: 'central' } },
    async (request) => {
      try {
        return { result: await Reflect.apply(calls[request.params.call], undefined, request.body) }
      } catch (error) {
        throw new Error(describe(error), { cause: error })
      }
    }
  )
}
