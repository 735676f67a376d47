// What the reader of folders does for drizzle-kit 1.x. test/release/layers/ has the tests that run drizzle-kit itself.
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { inspect } from 'node:util'
import t from 'tap'
import { testPostgres } from '../../helpers/postgres.js'
import { appWith, folderOf, readFolder } from './folders.js'

const read = async (files) => await readFolder({ tenant: await folderOf(t, files) })
const keptJournal = (entries) => ({
  '_journal.json': JSON.stringify({
    entries: Object.entries(entries).map(([tag, at]) => ({ tag, when: Date.parse(at) }))
  })
})

t.test("converted migrations keep the journal's names and order, even where their times disagree", async (t) => {
  const { migrations, warnings } = await read({
    ...keptJournal({ '0000_init': '2025-01-01', '0001_b_c': '2025-03-01T10:00:00.9Z', '0002_merged': '2025-02-01' }),
    '20250101000000_init/migration.sql': 'a',
    '20250101000000_init/down.sql': 'undo a',
    '20250301100000_b_c/migration.sql': 'b',
    '0001_b_c.down.sql': 'undo b',
    '0001_left_by_a_merge.sql': 'never',
    '20250201000000_merged/migration.sql': 'c',
    '0003_module.js': 'export function up () {}',
    '20260101000000_new/migration.sql': 'd',
    '20260102_later.js': 'export function up () {}',
    '20260103000000_last/migration.sql': 'e'
  })
  t.strictSame(migrations.map(({ name }) => name), [
    '0000_init', '0001_b_c', '0002_merged', '0003_module', '20260101000000_new', '20260102_later', '20260103000000_last'
  ])
  t.strictSame(migrations.slice(0, 2).map(({ up, down }) => [up.text, down.text]), [['a', 'undo a'], ['b', 'undo b']])
  t.match(warnings.join(), '0001_left_by_a_merge.sql is not run')
})

t.test('a converted migration that has lost its folder is refused', async (t) => {
  const files = { ...keptJournal({ '0000_init': '2025-01-01' }), '20260101000000_new/migration.sql': 'd' }
  await t.rejects(read(files), { code: /^FST_TENANCY_BAD_MIGRATION$/, message: /lists "0000_init"/ })
})

t.test('without the journal, a baseline does not make the converted migrations run again', async (t) => {
  const sql = 'create table notes ()'
  const url = await (await testPostgres(t)).newDatabase()
  const { add, path, write, migrations } = await appWith(t, url, { '0000_init.sql': sql })
  await add('a')
  await rm(join(path, '0000_init.sql'))
  await write({ '20250101000000_init/migration.sql': sql })
  const failure = await migrations.baseline().catch((error) => error)
  t.match(inspect(failure, { depth: null }), /renamed to "20250101000000_init"/)
  await migrations.baseline({ through: '20250101000000_init' })
  t.strictSame((await migrations.run()).flatMap((result) => result.migrations), [])
})

t.test("only a tenantForeignKey's SET action gets a list of columns, which leaves out the tenant's", async (t) => {
  const key = (name, action) => `ALTER TABLE "a" ADD CONSTRAINT "${name}" FOREIGN KEY ("org","x","y ""z""") ` +
    `REFERENCES "b"("org","x","y") ON DELETE ${action} ON UPDATE CASCADE;`
  const readText = async (text) => (await read({ '1_a/migration.sql': text })).migrations[0].up.text
  const NAME = 'a_x_fk_0123abcd'
  for (const action of ['SET NULL', 'SET DEFAULT']) {
    t.equal(await readText(key(NAME, action)), key(NAME, `${action} ("x","y ""z""")`))
  }
  for (const text of [
    key(NAME, 'CASCADE'),
    key(NAME, 'SET NULL ("x")'),
    key('a_x_fkey', 'SET NULL'),
    `insert into log values ('${key(NAME, 'SET NULL')}')`
  ]) t.equal(await readText(text), text)
})
