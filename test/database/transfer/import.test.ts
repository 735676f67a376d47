import t from 'tap'
import { MODES } from '../../helpers/database.js'
import { testPostgres } from '../../helpers/postgres.js'
import { transferApp, values } from './fixture.js'

const server = await testPostgres(t)

t.test('an archive of any mode imports into any mode, on either server', async (t) => {
  const { add, read, pgOf, transfer, tenancy, archive } = await transferApp(t, server)
  await add('neighbour', { isolation: 'row' })
  const neighbour = await read('neighbour')
  for (const [index, from] of MODES.entries()) {
    await add(from, { isolation: from })
    const original = await read(from)
    await transfer.export(from, archive)
    for (const [at, to] of MODES.entries()) {
      const database = { isolation: to, server: (index + at) % 2 === 0 ? 'default' : 'eu' }
      const { id } = await transfer.import(archive, { id: `${from}-${to}`, slug: `${from}-${to}`, database })
      const { isolation, server } = await tenancy.placement(id)
      t.strictSame({ isolation, server }, database)
      t.strictSame(await read(id), original, `${from} to ${to} has the same rows, and no trigger has added any`)

      const pg = await pgOf(id)
      const [team] = await values(pg, 'insert into teams default values returning id')
      const [person] = await values(pg, "insert into people (team, email) values (1, 'new') returning id")
      const [invoice] = await values(pg, "select nextval('invoice_numbers')::int")
      t.ok(team > 2 && person > 2 && invoice > 100, 'the next ids are free')
      t.equal((await read(id)).audit.length, original.audit.length + 2, 'the triggers fire again')
      await t.rejects(pg.query("insert into people (team, email) values (99, 'x')"), { code: '23503' })
    }
  }
  t.strictSame(await read('neighbour'), neighbour)
  t.strictSame(await tenancy.doctor(), [])
})
