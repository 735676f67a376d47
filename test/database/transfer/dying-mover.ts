import Fastify from 'fastify'
import tenantPostgres from '../../../plugins/postgres.js'
import tenancy from '../../../plugins/tenancy.js'
import tenantTransfer from '../../../plugins/transfer.js'

// Moves one tenant, and stops itself with the signal as the driver is about to send the first statement that matches.
// A read-only store has no lease, which the next call would have to wait for.
const { options, id, target, pattern, signal = 'SIGKILL' } = JSON.parse(process.argv[2])
let [isArmed, count] = [false, 0]
function debug (_connection, text) {
  if (!isArmed || !(typeof pattern === 'number' ? ++count === pattern : new RegExp(pattern, 's').test(text))) return
  isArmed = false
  process.kill(process.pid, signal)
}
const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'], store: { find: ({ value }) => ({ id: value }) } })
const servers = { eu: { ...options.servers.eu, options: { debug } } }
await app.register(tenantPostgres, { ...options, servers, options: { debug } })
await app.register(tenantTransfer)
isArmed = true
const failure = await app.tenancy.transfer.move(id, target).then(() => undefined, (error) => error)
await app.close()
process.exit(failure === undefined ? 0 : 3)
