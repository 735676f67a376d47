import t from 'tap'
import { dedicatedPostgres, testPostgres } from '../../helpers/postgres.js'
import { fill, transferApp, values } from './fixture.js'
import { startWriter } from './writer.js'

const server = await testPostgres(t)

t.test('a tenant that is writing moves between all modes, within a server and across two', async (t) => {
  const { add, read, transfer, tenancy, start } = await transferApp(t, server, { other: await dedicatedPostgres(t) })
  await add('neighbour', { isolation: 'row' })
  await add('neighbour-eu', { isolation: 'row', server: 'eu' })
  const untouched = [await read('neighbour'), await read('neighbour-eu')]
  await fill(await add('moving', { isolation: 'row' }, false), 'same')
  await fill(await add('staying', { isolation: 'schema' }, false), 'same')
  // The writes come from a process that has no transfer plugin, and that also inserts in parallel transactions.
  const other = await start({ transfer: false })
  const [moving, staying] = [await other.pgOf('moving'), await other.pgOf('staying')]

  const across = ['row', 'schema', 'schema', 'database', 'database', 'row', 'database', 'schema', 'row']
    .map((isolation, at) => ({ isolation, server: at % 2 === 0 ? 'eu' : 'default' }))
  const within = ['schema', 'schema', 'database', 'database', 'row', 'database', 'schema', 'row'].map((isolation, at) =>
    ({ isolation, ...[1, 3].includes(at) && { name: server.uniqueName(`renamed${at}`) } }))
  for (const [seed, target] of [...across, ...within].entries()) {
    const writer = startWriter(moving, staying, seed)
    const { status, from, to, tables } = await transfer.move('moving', target)
    const title = `${from.isolation} on ${from.server} to ${to.isolation} on ${to.server}`
    t.ok(await writer.stop() > 0 && status === 'moved' && tables.length === 7, title)
    t.strictSame(await tenancy.placement('moving'), to)
    t.equal(to.isolation, target.isolation)
    t.strictSame(await read('moving'), await read('staying'), 'no write is lost or doubled')
  }
  t.strictSame([await read('neighbour'), await read('neighbour-eu')], untouched)
  t.ok((await values(moving, 'insert into teams default values returning id'))[0] > 2)
  t.strictSame(await tenancy.doctor(), [])
})
