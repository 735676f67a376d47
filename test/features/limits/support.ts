import { mkdtemp, readdir, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import tenantLimits from '../../../plugins/limits.js'
import tenantStorage from '../../../plugins/storage.js'
import { memoryStore } from '../../../plugins/tenancy.js'
import { buildApp } from '../../helpers/app.js'

export const silent = { info () {}, warn () {}, error () {} }

/** A tenant's plan is in its record, so that a test changes it as an app would. */
export const limits = (tenant) => tenant.data.plan ?? {}

export async function tempDir (t): Promise<string> {
  const path = await mkdtemp(join(tmpdir(), 'limits-test-'))
  t.teardown(() => rm(path, { recursive: true, force: true }))
  return path
}

export async function listFiles (root: string): Promise<string[]> {
  const entries = await readdir(root, { recursive: true, withFileTypes: true })
  return entries.filter((entry) => entry.isFile()).map(({ name }) => name).sort()
}

/** Resolves to `ok`, or to the short code of the failure. */
export const outcome = (promise: Promise<unknown>): Promise<string> =>
  promise.then(() => 'ok', (error) => error.code?.replace('FST_TENANCY_', '') ?? error.message)

export const tally = (outcomes: string[]) =>
  Object.fromEntries([...new Set(outcomes)].sort().map((each) => [each, outcomes.filter((o) => o === each).length]))

export function addHelpers (app) {
  const { run, tenants } = app.tenancy
  return Object.assign(app, {
    add: (id, ...args) => run(id, ({ usage }) => usage.add(...args)),
    usage: (id) => run(id, ({ usage }) => usage.get()),
    bytes: async (id) => (await app.usage(id)).storageBytes,
    upload: (id, key, content) =>
      run(id, ({ storage }) => storage.put(key, typeof content === 'number' ? Buffer.alloc(content) : content)),
    remove: (id, key) => run(id, ({ storage }) => storage.delete(key)),
    setPlan: (id, plan) => tenants.update(id, { data: { plan } }),
    visit: (slug) => app.inject({ url: '/', headers: { host: `${slug}.app.test` } })
  })
}

/**
 * Apps that stand for the processes of one service: they share the tenants A and B, a storage root, and the usage store
 * that `options` names. `start` adds another.
 */
export async function startService (t, options = {}, { store = memoryStore(), ...core } = {}) {
  const root = await tempDir(t)
  let isSeeded = false
  async function start (overrides = {}, coreOverrides = {}) {
    const app = await buildApp(t, { store, ...core, ...coreOverrides }, { seed: false })
    await app.register(tenantStorage, { root })
    await app.register(tenantLimits, { limits, ...options, ...overrides })
    app.get('/', async () => 'hello')
    if (!isSeeded) for (const id of ['A', 'B']) await app.tenancy.tenants.create({ id, slug: id.toLowerCase() })
    isSeeded = true
    return addHelpers(app)
  }
  return { app: await start(), start, root, store }
}

/** An upload whose chunks the test sends one at a time. `send` resolves when the chunk has been taken. */
export function manualUpload () {
  let next
  let taken
  const waitForNext = () => new Promise<number | undefined>((resolve) => { next = resolve })
  let pending = waitForNext()
  async function * chunks () {
    try {
      for (let size = await pending; size !== undefined; size = await pending) {
        pending = waitForNext()
        yield Buffer.alloc(size)
        taken()
      }
    } finally {
      taken?.()
    }
  }
  return {
    chunks: chunks(),
    send: (size: number) => new Promise<void>((resolve) => { taken = resolve; next(size) }),
    end: () => next(undefined)
  }
}
