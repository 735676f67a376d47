import { readFile } from 'node:fs/promises'
import t from 'tap'
import { listLeftovers, transferApp, values } from '../database/transfer/fixture.js'
import { tenantTableSql } from '../database/migrations/folders.js'
import { query, testPostgres } from '../helpers/postgres.js'

const server = await testPostgres(t)

t.test('the fences of version 1 hold, and what its moves have left is cleaned up', async (t) => {
  const files = { '0000_notes.sql': tenantTableSql('notes', 'body text') }
  const { add, start, owner } = await transferApp(t, server, { files, transfer: false })
  await (await add('a', { name: 'moved_a' })).query("insert into notes (body) values ('new')")
  await (await add('b', { isolation: 'row' })).query("insert into notes (body) values ('before')")
  await query(owner.url, "insert into notes values ('a', 'old')")
  await query(owner.url, await readFile(new URL('move-fixtures/1.sql', import.meta.url), 'utf8'))

  const { transfer, pgOf } = await start()
  const enter = 'select tenancy.enter(null, $1, $2, $1, $3)'
  await t.rejects(query(owner.url, enter, ['"public"', 'a', '0']), { code: 'TN003' })
  await (await pgOf('b')).query("insert into notes (body) values ('after')")
  await transfer.move('b', { isolation: 'schema', name: 'moved_b' })
  t.strictSame(await values(await pgOf('b'), 'select body from notes order by 1'), ['after', 'before'])
  t.strictSame(await listLeftovers(owner), [])

  t.equal((await transfer.dropSource('a')).status, 'dropped')
  await transfer.move('a', { isolation: 'row' })
  t.strictSame(await values(await pgOf('a'), 'select body from notes'), ['new'])
})
