import t from 'tap'
import { listen } from '../../helpers/app.js'
import { caddy, getThroughCaddy, startCaddy } from '../../helpers/caddy.js'
import { freePort } from '../../helpers/programs.js'
import { domainsApp, HOST } from './setup.js'

t.test('Caddy gets a certificate for a domain only once it is verified', { skip: caddy.skip }, async (t) => {
  const { app, dns, domains } = await domainsApp(t)
  const [upstream, port] = [await listen(app), await freePort()]
  const ask = `http://127.0.0.1:${upstream}/_tenancy/tls`
  const { rootCertificate: ca } = await startCaddy(t, { port, upstream, ask })
  const get = async (host) => await getThroughCaddy(port, ca, host)

  t.equal(await get('b.app.test'), 'B')
  t.equal(await get('nobody.app.test'), 'no certificate')
  dns.add(...(await domains.request('A', HOST)).records)
  t.equal(await get(HOST), 'no certificate')
  await domains.verify('A', HOST)
  t.equal(await get(HOST), 'A')
  await domains.remove('A', HOST)
  t.equal(await get(HOST), '404 NOT_FOUND', 'Caddy keeps the certificate, and the app refuses the request')
})
