import type { Readable } from 'node:stream'
import type { S3Client } from '@aws-sdk/client-s3'
import { integer, text } from 'drizzle-orm/pg-core'
import Fastify from 'fastify'
import type { Scope } from 'fastify-tenancy'
import tenantCache, { type Cache, type TenantCacheOptions } from 'fastify-tenancy/cache'
import tenantDatabase, {
  type MigrationResult, type Placement, type Problem, type TenantDatabaseOptions
} from 'fastify-tenancy/database'
import { COMMON_ID, tenantForeignKey, tenantPrimaryKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'
import tenantQueue, { type Job } from 'fastify-tenancy/queue'
import tenantRedis, { type TenantRedis } from 'fastify-tenancy/redis'
import tenantStorage, { localDisk, type Disk, type DiskDriver, type FileEntry } from 'fastify-tenancy/storage'
import { s3Disk } from 'fastify-tenancy/storage/s3'
import type { Redis } from 'ioredis'
import { expect, test } from 'tstyche'

const app = Fastify()
declare const scope: Scope
declare const client: Redis
declare const s3: S3Client

test('the cache gives unknown unless it is told a type', () => {
  app.register(tenantCache, { redis: client })
  expect<TenantCacheOptions>().type.not.toBeAssignableFrom({ redis: 'redis://localhost' })
  expect(scope.cache.get('k')).type.toBe<Promise<unknown>>()
  expect(scope.cache.get<number>('k')).type.toBe<Promise<number | undefined>>()
  expect(scope.cache.getOrSet('k', async () => new Date(), { ttl: 1, tags: ['a'] })).type.toBe<Promise<Date>>()
  expect(app.tenancy.central.cache).type.toBe<Cache>()
  expect(app.tenancy.stats().cache.driver).type.toBe<'memory' | 'redis' | 'custom'>()
})

test('storage takes text, bytes and streams, on any driver', () => {
  app.register(tenantStorage, {
    disks: { private: s3Disk({ client: s3, bucket: 'b' }), public: localDisk({ root: '.' }) }
  })
  expect(s3Disk({ client: s3, bucket: 'b' })).type.toBe<DiskDriver>()
  expect(s3Disk).type.not.toBeCallableWith({ client: s3 })
  expect(scope.storage.put).type.toBeCallableWith('k', {} as Readable | Buffer | string)
  expect(scope.storage.put).type.not.toBeCallableWith('k', 1)
  expect(scope.storage.get('k')).type.toBe<Promise<Buffer>>()
  expect(scope.storage.list()).type.toBe<AsyncIterable<FileEntry>>()
  expect(app.tenancy.central.storage.disk('public')).type.toBe<Disk>()
  expect(scope.storage.signedUrl).type.not.toBeCallableWith('k', {})
})

test('the Redis view has the commands that stay inside a tenant', () => {
  app.register(tenantRedis, { client, connections: { sessions: client } })
  expect(scope.redis.get('k')).type.toBe<Promise<string | null>>()
  expect(scope.redis.connection('sessions')).type.toBe<TenantRedis>()
  expect(scope.redis).type.not.toHaveProperty('flushall')
  scope.redis.on('messageBuffer', (channel, message) => expect(message).type.toBe<Buffer>())
})

test("a job's data is unknown unless it is named", () => {
  app.register(tenantQueue, { connection: client })
  expect(scope.queue<{ to: string }>('mail').add('welcome', { to: 'a' })).type.toBe<Promise<Job<{ to: string }>>>()
  expect(scope.queue<{ to: string }>('mail').add).type.not.toBeCallableWith('welcome', { to: 1 })
  expect(scope.queue('mail').add).type.not.toBeCallableWith('welcome', {}, { parent: { id: '1', queue: 'q' } })
  app.tenancy.work('mail', (job, scope) => {
    expect(job.data).type.toBe<unknown>()
    expect(job.returnvalue).type.toBe<unknown>()
    expect(scope).type.toBe<Scope>()
  })
})

test('the database plugin adds placements and migrations', () => {
  app.register(tenantDatabase, { url: '', isolation: 'row', seed: (scope) => expect(scope).type.toBe<Scope>() })
  expect<TenantDatabaseOptions>().type.not.toBeAssignableFrom({ url: '', isolation: 'table' as const })
  expect(app.tenancy.tenants.create).type.toBeCallableWith({ database: { isolation: 'database', server: 'eu' } })
  expect(app.tenancy.tenants.create).type.not.toBeCallableWith({ database: { isolation: 'table' } })
  expect(app.tenancy.placement(1)).type.toBe<Promise<Placement | null>>()
  expect(app.tenancy.migrations.rollback({ steps: 1 })).type.toBe<Promise<MigrationResult[]>>()
  expect(app.tenancy.doctor()).type.toBe<Promise<Problem[]>>()
  expect(scope.db.query).type.not.toHaveProperty('notes')
})

test('a tenant table is a Drizzle table whose tenant is filled in', async () => {
  const notes = tenantTable('notes', { id: integer().notNull(), body: text() }, {
    sharing: true,
    extra: (table) => [
      tenantPrimaryKey(table.id),
      tenantUnique(table.body),
      tenantForeignKey({ columns: [table.id], foreignColumns: [table.id] })
    ]
  })
  expect(await scope.db.select().from(notes)).type.toBe<Array<{ id: number, body: string | null, tenantId: string }>>()
  expect<typeof notes.$inferInsert>().type.toBeAssignableFrom({ id: 1 })
  expect<typeof notes.$inferInsert>().type.not.toBeAssignableFrom({ body: '' })
  expect(COMMON_ID).type.toBeAssignableTo<string>()
})
