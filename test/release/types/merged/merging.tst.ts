import { integer, pgTable, text } from 'drizzle-orm/pg-core'
import Fastify, { type FastifyRequest } from 'fastify'
import 'fastify-tenancy'
import tenantAccounts from 'fastify-tenancy/accounts'
import 'fastify-tenancy/cache'
import tenantContext, { useContext } from 'fastify-tenancy/context'
import 'fastify-tenancy/database'
import { tenantTable } from 'fastify-tenancy/drizzle'
import 'fastify-tenancy/limits'
import 'fastify-tenancy/secrets'
import { expect, test } from 'tstyche'

interface Mailer { send (to: string): Promise<void> }
interface User { id: number }
interface Project { id: number, name: string }

export const schema = { notes: tenantTable('notes', { body: text().notNull() }) }
export const centralSchema = { plans: pgTable('plans', { seats: integer().notNull() }) }

declare module 'fastify-tenancy' {
  interface TenantData { plan: 'free' | 'pro' }
  interface TenantResources { mailer: Mailer, pg: 'own', usage: 'own', secrets: 'own' }
  interface ProvisionInput { billing?: { seats: number } }
}

declare module 'fastify-tenancy/context' {
  interface TenantContexts { project: Project }
}

declare module 'fastify-tenancy/accounts' {
  interface AccountTypes { user: User }
}

declare module 'fastify-tenancy/database' {
  interface DatabaseTypes { schema: typeof schema, centralSchema: typeof centralSchema }
}

const app = Fastify()
const { tenants } = app.tenancy
declare const request: FastifyRequest
declare const mailer: Mailer

test('TenantData types what is read, created and patched', () => {
  expect(request.tenancy.tenant.data.plan).type.toBe<'free' | 'pro'>()
  expect(request.tenancy.tenant.data.other).type.toBe<unknown>()
  expect(tenants.create).type.toBeCallableWith({ data: { plan: 'pro' } })
  expect(tenants.create).type.not.toBeCallableWith({ data: { plan: 'gold' } })
  expect(tenants.update).type.toBeCallableWith('a', { data: { plan: null } })
  expect(tenants.update).type.not.toBeCallableWith('a', { data: { plan: 'gold' } })
})

test("TenantResources types a resource on every tenant's scope, beside the plugins' own", () => {
  expect(request.tenancy.mailer).type.toBe<Mailer>()
  expect(app.tenancy.run('a', (scope) => scope.mailer)).type.toBe<Promise<Mailer>>()
  expect(app.tenancy.cache.has('k')).type.toBe<Promise<boolean>>()
  expect(app.tenancy.central).type.not.toHaveProperty('mailer')
  expect(app.tenancy.addResource).type.toBeCallableWith('mailer', { open: () => mailer })
  expect(app.tenancy.addResource).type.not.toBeCallableWith('mailer', { open: () => 'smtp' })
})

test("ProvisionInput types a provisioner's key, beside the database plugin's", () => {
  expect(tenants.create).type.toBeCallableWith({ billing: { seats: 1 }, database: { isolation: 'row' } })
  expect(tenants.create).type.not.toBeCallableWith({ billing: { seats: '1' } })
})

test('TenantContexts types the names and the values', () => {
  app.register(tenantContext, {
    contexts: {
      project: {
        key: () => 1,
        resolve: (name) => ({ id: 1, name }),
        id: (project) => { expect(project).type.toBe<Project>(); return project.id }
      }
    }
  })
  expect(request.tenancy.context.project).type.toBe<Project | null>()
  expect(request.tenancy.context).type.not.toHaveProperty('team')
  expect(useContext).type.toBeCallableWith({ project: 'require' })
  expect(useContext).type.not.toBeCallableWith({ team: 'require' })
  expect(app.tenancy.withContext({ project: 1 }, (scope) => scope.context.project)).type.toBe<Promise<Project | null>>()
  app.tenancy.onContext('project', ({ value }) => expect(value).type.toBe<Project | null>())
  app.tenancy.on('contextChanged', ({ previous }) => expect(previous).type.toBe<Project | null>())
})

test('AccountTypes types the user', () => {
  app.register(tenantAccounts, {
    user: () => ({ id: 1 }),
    memberships (user) {
      expect(user).type.toBe<User>()
      return []
    },
    sharingModels: { mine: async ({ user }) => { expect(await user()).type.toBe<User | null>(); return [] } }
  })
  expect(app.tenancy.accounts.list).type.not.toBeCallableWith('ann')
})

test('DatabaseTypes types relational queries, for tenants and for the central site', async () => {
  expect(await request.tenancy.db.query.notes.findMany()).type.toBe<Array<{ body: string, tenantId: string }>>()
  expect(await app.tenancy.central.db.query.plans.findFirst()).type.toBe<{ seats: number } | undefined>()
  expect(request.tenancy.db.query).type.not.toHaveProperty('plans')
})

test("an app's own resource named pg or usage keeps its type", () => {
  const { tenancy } = Fastify()
  expect(tenancy.pg).type.toBe<'own'>()
  expect(tenancy.usage).type.toBe<'own'>()
  expect(tenancy.central).type.not.toHaveProperty('pg')
})

test("an app's own resource named secrets has its own type", () => {
  expect(request.tenancy.secrets).type.toBe<'own'>()
  expect(app.tenancy.secrets).type.toBe<'own'>()
})
