import { symlink, truncate } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { bad } from './compiling.js'
import { folderOf as folderWithFiles, journal, readFolder } from './folders.js'

const JOURNAL = 'meta/_journal.json'

const folderOf = (files) => folderWithFiles(t, files)
const readMigrations = async (path) => (await readFolder({ tenant: path })).migrations
const read = async (files) => readMigrations(await folderOf(files))

async function order (names, listed?) {
  const files = Object.fromEntries(names.map((name) => [`${name}.sql`, '']))
  return (await read(listed ? { ...files, [JOURNAL]: journal(...listed) } : files)).map(({ name }) => name)
}

t.test('a migration has its name, its scripts and the SHA-256 of its text', async (t) => {
  const folder = await folderOf({
    '0_a.sql': 'abc\n',
    '0_a.DOWN.sql': 'undo',
    '._0_a.sql': '\0',
    'README.md': '',
    '0_a.sql~': ''
  })
  t.strictSame(await readMigrations(folder), [{
    name: '0_a',
    checksum: 'ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad',
    up: { path: join(folder, '0_a.sql'), text: 'abc\n', isTransactional: true },
    down: { path: join(folder, '0_a.DOWN.sql'), text: 'undo', isTransactional: true }
  }])
  t.strictSame(await read({}), [])
})

t.test('listed migrations keep the journal\'s order, and others go by number and then by name', async (t) => {
  t.strictSame(await order(['10_z', '9_y', '3_a', '2_b', '2_c', '03_d'], ['2_c', '2_b', '10_z', '2_c']), [
    '2_c',
    '2_b',
    '03_d',
    '3_a',
    '9_y',
    '10_z'
  ])
  t.strictSame(await order(['1_a', '2_b', '3_c'], ['1_a', '3_c', '2_b']), ['1_a', '3_c', '2_b'])
  t.strictSame(await order(['10000000000000000001_a', '10000000000000000000_b'], ['10000000000000000001_a']), [
    '10000000000000000000_b',
    '10000000000000000001_a'
  ])
})

t.test('other migrations go by the journal, or by name if there is none', async (t) => {
  t.strictSame(await order(['a', 'b', '1'], ['b', '1', 'a']), ['b', '1', 'a'])
  t.strictSame(await order(['a-b', 'a', 'B']), ['B', 'a', 'a-b'])
  await t.rejects(order(['a', 'b'], ['a']), bad(/b\.sql has no place in the order/))
})

t.test('the way a file was saved changes neither its text nor its checksum', async (t) => {
  const text = "insert into t\nvalues ('é\n😀');\n"
  const read = async (files) =>
    (await readMigrations(await folderOf(files))).map(({ name, checksum, up }) => ({ name, checksum, text: up.text }))
  const expected = await read({ '0_é.sql': text })
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
  const ways = [
    (text) => `\ufeff${text}`,
    (text) => text.replaceAll('\n', '\r\n'),
    (text) => text.replaceAll('\n', '\r'),
    utf16,
    (text) => utf16(text).swap16()
  ]
  for (const save of ways) {
    t.strictSame(await read({ '0_e\u0301.SQL': save(text), [JOURNAL]: save(journal('0_é')) }), expected)
  }
  t.equal((await read({ 'a.sql': `${text} \t\n\n` }))[0].checksum, expected[0].checksum)
  t.not((await read({ 'a.sql': text.replace('é', 'e') }))[0].checksum, expected[0].checksum)
})

t.test('white space at the end of a line is an edit only inside a string', async (t) => {
  const checksum = async (text) => (await read({ 'a.sql': text }))[0].checksum
  const original = await checksum("-- a\nselect\n\n  'b\nc'")
  t.equal(await checksum("-- a \nselect\t\n \n  'b\nc'"), original)
  t.not(await checksum("-- a\nselect\n\n  'b \nc'"), original)
})

t.test('a linked file is followed, and a broken link is reported', async (t) => {
  const folder = await folderOf({ '..data/a.sql': 'select 1' })
  await symlink('..data/a.sql', join(folder, 'a.sql'))
  t.equal((await readMigrations(folder))[0].up.text, 'select 1')
  await symlink('nowhere', join(folder, 'b.sql'))
  await t.rejects(readMigrations(folder), bad(/b\.sql cannot be read \(ENOENT\)/))
})

t.test('the no-transaction marker counts only as a comment of its own', async (t) => {
  const solo = '\ncreate index concurrently on t (a)'
  for (const marker of ['-- tenancy:no-transaction', '--Tenancy : NO-TRANSACTION  ', '/* tenancy:no-transaction */']) {
    t.equal((await read({ 'a.sql': marker + solo }))[0].up.isTransactional, false, marker)
  }
  for (const other of [
    "select '\n-- tenancy:no-transaction\n';",
    '-- never use tenancy:no-transaction',
    'select 1\n--> statement-breakpoint'
  ]) {
    t.equal((await read({ 'a.sql': other + solo }))[0].up.isTransactional, true, other)
  }
})

t.test('each mistake in a folder is refused with the name of the file', async (t) => {
  for (const [files, message] of [
    [{ 'a.sql': Buffer.from("\nselect 'é'", 'latin1') }, /a\.sql is not valid UTF-8 at line 2/],
    [{ 'a.sql': Buffer.from('select 1', 'utf16le') }, /a\.sql has a NUL/],
    [{ 'a.sql': "select 1;\nselect 'a" }, /a\.sql has a string that starts at line 2/],
    [{ 'a.sql': 'do $a$ $b$' }, /a\.sql has a string/],
    [{ 'a.sql': 'select\u00a01' }, /a\.sql has a no-break or other special space at line 1/],
    [{ 'a.sql': '/* /* */' }, /a\.sql has a comment/],
    [{ 'a.sql': '', 'a.down.sql': "'" }, /a\.down\.sql has a string/],
    [{ 'a.down.sql': '' }, /a\.down\.sql has no a\.sql/],
    [{ 'a.sql/b': '' }, /a\.sql is not a file/],
    [{ [JOURNAL]: journal('gone') }, /_journal\.json lists "gone"/],
    [{ [JOURNAL]: '{\n<<<<<<< HEAD\n' }, /_journal\.json is not valid JSON. Resolve its merge conflict/],
    [{ [JOURNAL]: 'null' }, /_journal\.json must have a list/],
    [{ [JOURNAL]: '{"entries":[{}]}' }, /_journal\.json must have a list/]
  ]) await t.rejects(read(files), bad(message), String(message))
  await t.rejects(readMigrations(join(await folderOf({}), 'absent')), bad(/absent cannot be read as a folder/))
  const large = await folderOf({ 'a.sql': '' })
  await truncate(join(large, 'a.sql'), 8 * 2 ** 20 + 1)
  await t.rejects(readMigrations(large), bad(/a\.sql is over the limit of 8 MiB/))
})

t.test('two files for one migration are refused', { skip: process.platform !== 'linux' && 'needs case-sensitive file names' }, async (t) => {
  await t.rejects(read({ 'a.sql': '', 'a.SQL': '' }), bad(/a\.sql names the same migration as .*a\.SQL/))
})
