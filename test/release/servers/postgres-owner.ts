// Starts Postgres as an app does, and ends in the way that its parent asks for.
import { startPostgres } from '../../../tools/servers/postgres.js'
import { query } from '../../helpers/postgres.js'

const server = await startPostgres({ dataDir: process.argv[2] })

process.on('message', () => { throw new Error('The app crashed') })
process.on('SIGINT', async () => {
  await new Promise((resolve) => setTimeout(resolve, 300))
  await query(server.url, 'select 1')
  await server.stop()
  process.disconnect()
})
process.send(server.url)
