import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { splitStatements } from '../../../lib/database/sql/statements.js'
import { SEEDED } from '../sql/arbitraries.js'
import { hasFields } from '../../helpers/fields.js'
import { bad } from './compiling.js'
import { folderOf, journal, readFolder } from './folders.js'

const read = async (files) => await readFolder({ tenant: await folderOf(t, files) })
const sqlOf = (script) => script && splitStatements(script.text).map(({ sql }) => sql).join('; ')
const brief = ({ migrations }) =>
  migrations.map(({ name, up, down }) => [name, sqlOf(up), sqlOf(down) ?? '-'].join(' | '))
const empty = (...names) => Object.fromEntries(names.map((name) => [name, '']))
const names = ({ migrations }) => migrations.map(({ name }) => name)

t.test('Prisma and drizzle-kit 1.x have a folder for each migration, in the order of their names', async (t) => {
  const folder = await read({
    '20250102_b/migration.sql': 'b',
    '20250102_b/down.sql': 'undo b',
    '0_init/migration.sql': 'a',
    'migration_lock.toml': 'provider = "postgresql"',
    'seed.sql': 'x'
  })
  t.strictSame(brief(folder), ['0_init | a | -', '20250102_b | b | undo b'])
  hasFields(t, folder, { tool: 'prisma', warnings: [/seed\.sql is not run/] })
  hasFields(t, await read({ '20250101000000_a/migration.sql': 'a', '20250101000000_a/snapshot.json': '{}' }), {
    tool: 'drizzle',
    migrations: [{ name: '20250101000000_a' }]
  })
})

t.test("golang-migrate's files are paired by number, and keep the name that ledgers already hold", async (t) => {
  t.strictSame(
    brief(
      await read({
        '10_c.up.sql': 'c',
        '2_b.UP.sql': 'b',
        '2_other_words.down.sql': 'undo b',
        '000001_a.up.sql': 'a',
        '000001_a.up.down.sql': 'undo a'
      })
    ),
    ['000001_a.up | a | undo a', '2_b.UP | b | undo b', '10_c.up | c | -']
  )
})

t.test("Flyway's files go by version, in subfolders too, and repeatable ones come last", async (t) => {
  const folder = await read({
    ...empty('V10__d.sql', 'V1_10__c.sql', 'later/V1.2__b.sql', 'V1__a.sql', 'R__b.sql', 'R__a.sql', 'notes.sql'),
    'U1.2__b.sql': 'undo'
  })
  t.strictSame(names(folder), ['V1__a', 'V1.2__b', 'V1_10__c', 'V10__d', 'R__a', 'R__b'])
  hasFields(t, folder, {
    migrations: [{}, { down: { text: 'undo' } }, {}, {}, { isRepeatable: true }, {}],
    warnings: [/notes\.sql is not run/]
  })
  const conf = 'executeInTransaction = FALSE\r\n# a note\r\nplaceholderReplacement=false'
  t.equal(
    (await read({ 'V1__a.sql': "select '$" + "{a}'", 'V1__a.sql.conf': conf })).migrations[0].up.isTransactional,
    false
  )
})

t.test("the central folder's files are not the tenants', even inside their folder", async (t) => {
  const tenant = await folderOf(t, empty('V1__notes.sql', 'central/V2__plans.sql'))
  const folder = await readFolder({ tenant, central: join(tenant, 'central') })
  t.strictSame([names(folder), folder.warnings], [['V1__notes'], []])
})

t.test("a folder's refusal lists the problems of its statements too", async (t) => {
  await t.rejects(read({ '1_a.sql': "'", '2_b.sql': 'set role a' }), bad(/2 problems:\n.*1_a\.sql.*\n.*2_b\.sql/))
})

t.test('any Flyway versions are put in numeric order', async () => {
  const version = fc.array(fc.integer({ min: 1, max: 120 }), { minLength: 1, maxLength: 3 })
  await fc.assert(
    fc.asyncProperty(fc.uniqueArray(version, { selector: String, minLength: 2, maxLength: 6 }), async (versions) => {
      const nameOf = (parts) => `V${parts.join(parts[0] % 2 ? '.' : '_')}__a`
      const rank = ([a, b = 0, c = 0]) => a * 1e6 + b * 1e3 + c
      assert.deepEqual(
        names(await read(empty(...versions.map((parts) => `${nameOf(parts)}.sql`)))),
        versions.toSorted((a, b) => rank(a) - rank(b)).map(nameOf)
      )
    }),
    { ...SEEDED, numRuns: 25 }
  )
})

t.test('the sections of dbmate, goose and sql-migrate are parted, with their own markers for no transaction', async (t) => {
  for (const [tool, text, isTransactional] of [
    ['dbmate', '-- about\n-- migrate:up\na;\n\n-- migrate:down\nb;', [true, true]],
    ['dbmate', '\ufeff--migrate:up transaction:false\r\na\r\n--  MIGRATE:DOWN \r\nb', [false, true]],
    ['goose', '-- +goose Up\n-- +goose StatementBegin\na;\n-- +goose StatementEnd\n-- +goose Down\nb;', [true, true]],
    ['goose', '-- +goose NO TRANSACTION\n-- +goose up\na;\n-- +goose down\nb;', [false, false]],
    ['sql-migrate', '-- +migrate Down notransaction\nb;\n-- +migrate Up\na;', [true, false]]
  ]) {
    const folder = await read({ '1_a.sql': text })
    const [{ up, down }] = folder.migrations
    t.strictSame(
      [folder.tool, brief(folder), [up.isTransactional, down.isTransactional]],
      [tool, ['1_a | a | b'], isTransactional],
      text
    )
  }
  t.strictSame(
    brief(await read({ '1_a.sql': "-- migrate:up\nselect '\n-- migrate:down\n'; -- migrate:down\nb" })),
    ["1_a | select '\n-- migrate:down\n'; b | -"],
    'only a comment on a line of its own is a marker'
  )
  const files = (marker) => ({ '10_b.sql': marker, '9_a.sql': marker })
  t.strictSame(
    [names(await read(files('-- migrate:up'))), names(await read(files('-- +goose Up')))],
    [
      ['10_b', '9_a'],
      ['9_a', '10_b']
    ],
    'each in its own order'
  )
})

t.test('mending a down section is no edit, and the checksum of the whole file is known too', async (t) => {
  const migration = async (up, down) =>
    (await read({ '1_a.sql': `-- migrate:up\n${up}\n-- migrate:down\n${down}` })).migrations[0]
  const [original, mended, edited] = [await migration('a', 'b'), await migration('a', 'c'), await migration('d', 'b')]
  t.equal(mended.checksum, original.checksum)
  t.not(edited.checksum, original.checksum)
  t.equal(original.fileChecksum, createHash('sha256').update('-- migrate:up\na\n-- migrate:down\nb').digest('hex'))
})

t.test('a file that a merge left behind is skipped with a warning, and any other unlisted file runs', async (t) => {
  const folder = await read({
    ...empty('0000_a.sql', '0001_b.sql', '0002_by_hand.sql', '0003_c.sql'),
    '0001_left.sql': "select 'never closed",
    '0001_rows.sql': '-- tenancy:per-tenant',
    'meta/_journal.json': journal('0000_a', '0001_b', '0003_c')
  })
  t.strictSame(names(folder), ['0000_a', '0001_b', '0001_rows', '0002_by_hand', '0003_c'])
  hasFields(t, folder.warnings, [/0001_left\.sql is not run: meta\/_journal\.json omits it, and lists "0001_b"/])
})

t.test('SQL that is not run is named in a warning', async (t) => {
  hasFields(t, await read({ ...empty('0000_a.sql', 'seed.sql'), 'meta/_journal.json': journal('0000_a') }), {
    migrations: { length: 1 },
    warnings: [/seed\.sql is not run/]
  })
  hasFields(t, await read(empty('1_a/up.sql', 'squashed.sql')), {
    migrations: [{ name: '1_a' }],
    warnings: [/squashed\.sql is not run/]
  })
  hasFields(t, (await read(empty('2_b.up.sql', 'old/1_a.up.sql', 'old/0_z.up.sql', 'queries/list.sql'))).warnings, {
    length: 1,
    0: /0_z\.up\.sql is not run, nor is anything else/
  })
})

t.test('the per-tenant marker is read as people type it, and adding existing-only is no edit', async (t) => {
  const migration = async (marker) => (await read({ '1_a.sql': `${marker}\nselect 1` })).migrations[0]
  for (const marker of ['-- tenancy per-tenant', '--Tenancy: Per Tenant', '/* tenancy:per_tenant */']) {
    t.equal((await migration(marker)).isPerTenant, true, marker)
  }
  t.equal((await migration('-- tenancy: per-tenant tables follow')).isPerTenant, undefined)
  hasFields(t, await migration('-- tenancy:per-tenant existing-only'), {
    skipsNewTenants: true,
    checksum: (await migration('-- tenancy:per-tenant')).checksum
  })
})

t.test('a module is a migration only if it is numbered and exports one', async (t) => {
  const up = 'export async function up () {}'
  const folder = await read({
    '1_a.sql': '',
    '2_b.ts': up,
    '2_b.js': up,
    '2_b.d.ts': up,
    '3_script.js': 'process.exit(1)',
    'index.js': up,
    '4_c.cjs': 'exports.up = () => {}'
  })
  hasFields(t, folder.migrations, [
    { name: '1_a' },
    { name: '2_b', up: { path: /2_b\.js$/ } },
    { name: '4_c', isPerTenant: true }
  ])
  hasFields(t, folder.warnings, [/3_script\.js is not run/])
})

t.test('an ambiguous folder, or a feature that is lacking, is refused by name', async (t) => {
  const [dbmate, goose] = ['-- migrate:up\n', '-- +goose Up\n']
  for (const [files, message] of [
    [empty('1_a.up.sql', '2_b.sql'), /2_b\.sql lies among \.up\.sql files/],
    [empty('1_a.up.sql', '01_b.up.sql'), /1_a\.up\.sql names the same version as .*01_b/],
    [empty('1_a.up.sql', '2_b.down.sql'), /2_b\.down\.sql has no \.up\.sql file/],
    [empty('V1__a.sql', '2_b.sql'), /2_b\.sql lies among Flyway's migrations/],
    [empty('V1__a.sql', 'V2_b.sql'), /V2_b\.sql lies among Flyway's migrations/],
    [empty('V1__a.sql', 'V1.0__b.sql'), /names the same version/],
    [empty('V1__a.sql', 'B2__b.sql'), /B2__b\.sql is one of Flyway's baseline migrations/],
    [empty('V1__a.sql', 'afterMigrate.sql'), /afterMigrate\.sql is one of Flyway's callbacks/],
    [empty('V1__a.sql', 'V2__b.java'), /V2__b\.java is a migration in a language/],
    [empty('V1__a.sql', 'U2__b.sql'), /U2__b\.sql has no V2 migration/],
    [{ 'V1__a.sql': '\ngrant all on a to $' + '{user}' }, /V1__a\.sql has the placeholder "\$\{user\}" at line 2/],
    [{ 'V1__a.sql': '', 'V1__a.sql.conf': 'shouldExecute=false' }, /\.conf sets "shouldExecute" at line 1/],
    [empty('1_a/migration.sql', '2_b.sql'), /2_b\.sql lies among migrations that each have a folder/],
    [empty('1_a/migration.sql', '2_b/other.sql'), /2_b has no migration\.sql/],
    [empty('1_a/migration.sql', '2_b/snapshot.json'), /2_b has a snapshot and no migration\.sql/],
    [{ '1_a/migration.sql': '', 'migration_lock.toml': 'provider = "mysql"' }, /is for the provider "mysql"/],
    [{ 'meta/_journal.json': '{ "dialect": "sqlite", "entries": [] }' }, /is for the dialect "sqlite"/],
    [{ '1_a.sql': dbmate, '2_b.sql': goose }, /2_b\.sql has the markers of goose/],
    [{ '1_a.sql': dbmate, '2_b.sql': 'select 1' }, /2_b\.sql has no up section/],
    [{ '1_a.sql': goose, '01_b.sql': goose }, /names the same version/],
    [{ '1_a.sql': goose, '2_b.go': '' }, /2_b\.go is a migration in Go/],
    [{ '1_a.sql': `${goose}-- +goose ENVSUB ON` }, /has "-- \+goose ENVSUB ON" at line 2, which is not supported/],
    [{ '1_a.sql': '-- migrate:up retries:3' }, /at line 1, which is not supported/],
    [{ '1_a.sql': `select 1;\n${dbmate}` }, /has statements before its first section/],
    [{ '1_a.sql': '-- migrate:down\ndrop table a' }, /has a down section at line 1, and no up section/],
    [{ '1_a.sql': `${dbmate}-- migrate:down`, '1_a.down.sql': '' }, /which has a down section/],
    [
      { '1_a.sql': '-- Up Migration\na;\n-- Down Migration\nb;' },
      /has the down section of a tool that is not supported, at line 3/
    ],
    [{ '1_a.sql': 'a;\n---- create above / drop below ----\nb;' }, /has the down section of a tool/],
    [empty('1_a-up.sql', '1_a-down.sql'), /1_a-down\.sql looks as if it undoes/],
    [empty('001.do.a.sql', '001.undo.a.sql'), /undo\.a\.sql looks as if it undoes/],
    [{ '1_a.sql': '-- tenancy:per-tenant once' }, /Write "-- tenancy:per-tenant"/],
    [{ '1_a.sql': '-- tenancy:each-tenant' }, /Write "-- tenancy:per-tenant"/]
  ]) { await t.rejects(read(files), bad(message), String(message)) }
  await t.rejects(
    read({ '1_a.sql': "'", '2_b.sql': '\n"', '3_c.down.sql': '' }),
    bad(/have 3 problems:\n- .*3_c.*\n- .*1_a.* line 1 .*\n- .*2_b.* line 2 /)
  )
})

t.test('a file is parsed once, and again when it changes, even with the same size and time', async (t) => {
  const path = await folderOf(t, { '1_a.sql': 'a', '2_b.sql': 'b' })
  const folders = { tenant: path }
  const scripts = async () => (await readFolder(folders)).migrations.map(({ up }) => up)
  await utimes(join(path, '2_b.sql'), 1000, 1000)
  const before = await scripts()
  await writeFile(join(path, '2_b.sql'), 'c')
  await utimes(join(path, '2_b.sql'), 1000, 1000)
  const after = await scripts()
  t.equal(after[0], before[0])
  t.equal(after[1].text, 'c')
})
