import t from 'tap'
import tenantPostgres from '../../../plugins/postgres.js'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { folderWith } from '../../helpers/database.js'
import { addNote, listIds, NOTES } from '../../helpers/pg.js'
import { testPostgres } from '../../helpers/postgres.js'
import { testSecretsContract } from './contract.js'
import { secretsApp } from './support.js'

const { newDatabase } = await testPostgres(t)

testSecretsContract(t, async () => {
  const url = await newDatabase()
  return () => postgresStore({ url })
})

t.test("a move keeps the tenant's secrets", async (t) => {
  const url = await newDatabase()
  const { app, tenancy, set, readAll } = await secretsApp(t, { store: postgresStore({ url }), seed: false })
  const migrations = (await folderWith(t, { '0000_notes': NOTES })).path
  await app.register(tenantPostgres, { url, migrations, isolation: 'row', seed: ({ pg }) => addNote(pg, 1) })
  await app.register(tenantTransfer)
  await tenancy.tenants.create({ id: 'a' })
  await set('a', 'api', 'kept')
  await tenancy.transfer.move('a', { isolation: 'schema' })
  await tenancy.transfer.dropSource('a')
  t.equal((await tenancy.placement('a')).isolation, 'schema')
  t.strictSame([await readAll('a'), await tenancy.run('a', ({ pg }) => listIds(pg))], [{ api: 'kept' }, [1]])
  t.equal(await (await secretsApp(t, { store: postgresStore({ url }), seed: false })).get('a', 'api'), 'kept')
})
