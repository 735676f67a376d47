import { createReadStream, createWriteStream } from 'node:fs'
import Fastify from 'fastify'
import type { ImportEntry, Tenant } from 'fastify-tenancy'
import tenantTransfer, {
  type ExportPlan, type ExportResult, type ImportPlan, type MoveResult
} from 'fastify-tenancy/transfer'
import { expect, test } from 'tstyche'

const app = Fastify()
const { transfer } = app.tenancy
declare const dryRun: boolean

test('dryRun decides the type of a result', () => {
  expect(transfer.export('a', createWriteStream('a'))).type.toBe<Promise<ExportResult>>()
  expect(transfer.export('a', 'a', { dryRun: true })).type.toBe<Promise<ExportPlan>>()
  expect(transfer.import(createReadStream('a'))).type.toBe<Promise<Tenant>>()
  expect(transfer.import('a', {}, { dryRun: true })).type.toBe<Promise<ImportPlan>>()
  expect(transfer.clone('a', { slug: 'b' }, { dryRun })).type.toBe<Promise<Tenant | ImportPlan>>()
})

test('options and targets are typed', () => {
  expect(app.register).type.toBeCallableWith(tenantTransfer, { maxBytes: 1 })
  expect(transfer.move('a', { isolation: 'row' }, { leaveSharedRows: true })).type.toBe<Promise<MoveResult>>()
  expect(transfer.move).type.not.toBeCallableWith('a', { isolation: 'table' })
})

test("a provisioner's entries are typed", () => {
  app.tenancy.addProvisioner('search', {
    async * export () { yield { path: 'a', content: createReadStream('a') } },
    async import (_scope, entries) {
      for await (const entry of entries) expect(entry).type.toBe<ImportEntry>()
    }
  })
})
