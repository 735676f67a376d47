import { cp } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { sql } from 'drizzle-orm'
import { char, getTableConfig, index, integer, pgTable, serial, text, uuid } from 'drizzle-orm/pg-core'
import t from 'tap'
import { tenantForeignKey, tenantPrimaryKey, tenantTable, tenantUnique } from '../../../../plugins/drizzle.js'
import { hasFields } from '../../../helpers/fields.js'
import { kitProject } from './kit.js'

function keysOf (table) {
  const { indexes, uniqueConstraints, primaryKeys } = getTableConfig(table)
  const spell = (kind, columns) => `${kind} ${columns.map(({ name }) => name)}`
  return [
    ...indexes.map(({ config }) => spell('index', config.columns)),
    ...uniqueConstraints.map(({ columns }) => spell('unique', columns)),
    ...primaryKeys.map(({ columns }) => spell('primary', columns))
  ]
}

t.test('a table gets one index that starts with its tenant column, and none twice', async (t) => {
  const id = () => ({ id: integer().primaryKey() })
  t.strictSame(keysOf(tenantTable('a', { n: integer() })), ['index tenant_id'])
  t.strictSame(keysOf(tenantTable('a', id())), ['unique tenant_id,id'])
  t.strictSame(keysOf(tenantTable('a', id(), { extra: (t) => [tenantUnique(t.id, t.tenantId)] })), [
    'unique tenant_id,id'
  ])
  t.strictSame(keysOf(tenantTable('a', { n: integer() }, { extra: (t) => [tenantPrimaryKey(t.n)] })), [
    'primary tenant_id,n'
  ])
  t.strictSame(keysOf(tenantTable('a', id(), { column: 'id' })), [])
  t.strictSame(keysOf(tenantTable('a', id(), { extra: (t) => ({ old: index().on(t.id) }) })), [
    'index id',
    'unique tenant_id,id'
  ])
})

t.test('names that read alike stay distinct, and within 63 bytes', async (t) => {
  const nameOf = (table, ...columns) =>
    getTableConfig(
      tenantTable(table, Object.fromEntries(columns.map((name) => [name, text(name)])), {
        extra: (t) => [tenantUnique(...columns.map((name) => t[name]))]
      })
    ).uniqueConstraints[0].name
  const names = [
    ['a_b', 'c'],
    ['a', 'b_c'],
    ['a', 'b', 'c'],
    ['A', 'b', 'c'],
    ['表'.repeat(21), '名'],
    ['表'.repeat(21), '前'],
    ['x'.repeat(63), 'a'],
    ['x'.repeat(63), 'b']
  ].map((parts) => nameOf(...parts))
  t.equal(new Set(names).size, names.length)
  t.strictSame(names.filter((name) => Buffer.byteLength(name) > 63), [])
})

t.test('a column that other tables share is left as it was', async (t) => {
  const common = { orgId: uuid('org_id') }
  hasFields(t, tenantTable('a', common, { column: 'orgId' }).orgId, { notNull: true, hasDefault: true })
  hasFields(t, pgTable('b', common).orgId, { notNull: false, hasDefault: false })
  t.ok(tenantTable('c', common, { column: 'orgId' }).orgId.hasDefault)
})

t.test('a mistake is refused with its cure', async (t) => {
  const target = tenantTable('target', { id: integer().primaryKey() })
  const plans = pgTable('plans', { id: integer().primaryKey() })
  const mapped = tenantTable('mapped', { id: integer().primaryKey(), org: uuid() }, { column: 'org' })
  const extra = (build) => () =>
    getTableConfig(
      tenantTable('a', { n: integer(), ownerId: integer(), must: integer().notNull() }, { extra: (t) => [build(t)] })
    )
  const key = (more) => extra((t) => tenantForeignKey({ columns: [t.n], foreignColumns: [target.id], ...more(t) }))
  for (const [mistake, message] of [
    [() => tenantTable('', {}), /name of a tenantTable/],
    [() => tenantTable('a'), /columns of the table "a" must be an object/],
    [() => tenantTable('a', { body: text }), /"body" .* such as text\(\)/],
    [() => tenantTable('a', {}, () => []), /such as \{ extra/],
    [() => tenantTable('a', {}, { colum: 'x' }), /unknown key "colum"/],
    [() => tenantTable('a', {}, { extra: [] }), /must be a function/],
    [() => getTableConfig(tenantTable('a', { n: text() }, { extra: (t) => tenantUnique(t.n) })), /must be an array/],
    [() => tenantTable('a', { tenantId: text() }), /pass \{ column: "tenantId" \}/],
    [() => tenantTable('a', { org: text('tenant_id') }), /pass \{ column: "org" \}/],
    [() => tenantTable('a', { orgId: text('org_id') }, { column: 'org_id' }), /one of "orgId"/],
    [() => tenantTable('a', { org: char({ length: 4 }) }, { column: 'org' }), /text, varchar, integer, bigint or uuid/],
    [() => tenantTable('a', { org: serial() }, { column: 'org' }), /but is "serial"/],
    [() => tenantTable('a', { org: uuid().defaultRandom() }, { column: 'org' }), /Remove its default/],
    [() => tenantTable('a', { org: text().generatedAlwaysAs(sql`'a'`) }, { column: 'org' }), /generated value/],
    [extra(() => tenantUnique()), /one or more columns/],
    [extra((t) => tenantPrimaryKey({ columns: [t.n] })), /one or more columns/],
    [extra((t) => tenantUnique(t.n, target.id)), /one table/],
    [() => getTableConfig(pgTable('a', { n: text() }, (t) => [tenantUnique(t.n)])), /no tenantTable.*unique\(\)/],
    [key(() => ({ foreignColumns: [plans.id] })), /"plans", which is no tenantTable.*foreignKey\(\)/],
    [key(() => ({ foreignColumns: [mapped.id] })), /types text and uuid/],
    [key((t) => ({ columns: [t.n, t.must] })), /as many/],
    [key(() => ({ name: 'é'.repeat(32) })), /63 bytes/],
    [key(() => ({ onDelete: 'nothing' })), /onDelete .* one of/],
    [key(() => ({ onUpdate: 'set null' })), /onUpdate .* one of/],
    [key((t) => ({ columns: [t.must], onDelete: 'set null' })), /Remove its notNull/],
    [key((t) => ({ columns: [t.ownerId], onDelete: 'set null' })), /as in integer\('owner_id'\)/]
  ]) t.throws(mistake, { code: /^FST_TENANCY_BAD_OPTION$/, message })
})

t.test('a chained onDelete spares the tenant column too', async (t) => {
  const table = tenantTable('a', { id: integer().primaryKey(), up: integer() }, {
    extra: (t) => [tenantForeignKey({ columns: [t.up], foreignColumns: [t.id] }).onDelete('set default')]
  })
  t.equal(getTableConfig(table).foreignKeys[0].onDelete, 'set default ("up")')
})

t.test("Drizzle's inference holds in a strict project that emits declarations", async (t) => {
  const project = await kitProject(t, { type: 'module' })
  await cp(join(import.meta.dirname, 'fixtures'), project.folder, { recursive: true })
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  const { stdout } = await project
    .run(
      tsc,
      '--strict',
      '--skipLibCheck',
      '--declaration',
      '--preserveSymlinks',
      '--outDir',
      'out',
      '--module',
      'nodenext',
      'types.ts'
    )
    .catch((error) => error)
  t.equal(stdout, '')
})
