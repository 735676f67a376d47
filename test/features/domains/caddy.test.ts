import https from 'node:https'
import t from 'tap'
import { listen } from '../../helpers/app.js'
import { caddy, startCaddy } from '../../helpers/caddy.js'
import { freePort } from '../../helpers/programs.js'
import { domainsApp, HOST } from './setup.js'

t.test('Caddy gets a certificate for a domain only once it is verified', { skip: caddy.skip }, async (t) => {
  const { app, dns, domains } = await domainsApp(t)
  const [upstream, port] = [await listen(app), await freePort()]
  const ask = `http://127.0.0.1:${upstream}/_tenancy/tls`
  const { rootCertificate: ca } = await startCaddy(t, { port, upstream, ask })

  const get = (servername) => new Promise((resolve) => {
    https.get({ host: '127.0.0.1', port, servername, ca, headers: { host: servername }, agent: false }, (response) => {
      const names = response.socket.getPeerCertificate().subjectaltname
      response.toArray().then((chunks) => resolve(`${names} ${response.statusCode} ${chunks.join('').slice(0, 1)}`))
    }).on('error', (error) => resolve(/alert internal error/.test(error.message) ? 'no certificate' : error.message))
  })

  t.equal(await get('b.app.test'), 'DNS:b.app.test 200 B')
  t.equal(await get('nobody.app.test'), 'no certificate')
  dns.add(...(await domains.request('A', HOST)).records)
  t.equal(await get(HOST), 'no certificate')
  await domains.verify('A', HOST)
  t.equal(await get(HOST), `DNS:${HOST} 200 A`)
  await domains.remove('A', HOST)
  t.equal(await get(HOST), `DNS:${HOST} 404 {`, 'Caddy keeps the certificate, and the app refuses the request')
})
