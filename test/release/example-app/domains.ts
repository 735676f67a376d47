import { doubleClick, look, press, said, send, title, visit } from './tabs.js'
import { loggedIn } from './visitor.js'

const HOST = 'tasks.initech.example'

/** Custom domains in Initech's settings, against the test's own DNS server. */
export async function testDomains (t, { app, at, logIn }) {
  const page = await logIn('ada', at('initech.localhost', '/settings'))
  const row = (host) => page.locator('.domain', { hasText: host })
  const readRecords = async (host) => (await row(host).locator('li').allInnerTexts())
    .map((text) => text.split(/\s+/))
    .map(([type, name, value]) => ({ type, name, value }))
  async function check () {
    await press(page, 'Check now', { within: row(HOST) })
    return (await row(HOST).locator('.badge, .problem').allInnerTexts()).join(': ')
  }
  const ada = await loggedIn(app, 'ada')

  await t.test('a domain shows its records and what is missing, and is served once they are there', async (t) => {
    await page.getByLabel('Custom domain').fill(` https://${HOST.toUpperCase()}/ `)
    await doubleClick(page, page.getByRole('button', { name: 'Add domain' }), 0)
    t.strictSame([await said(page), await row(HOST).count()], [`Add the records below to the DNS of ${HOST}.`, 1])
    const [txt, cname] = await readRecords(HOST)
    t.strictSame(cname, { type: 'CNAME', name: HOST, value: 'domains.localhost' })
    t.match(await check(), 'pending: There is no TXT record')
    await look(t, page, 'settings-domain')

    app.dns.add({ ...txt, value: '<b>bold</b>' })
    t.match(await check(), 'is "<b>bold</b>", but')
    app.dns.add(txt)
    t.match(await check(), /^pending: The TXT record is right.*points nowhere/)
    t.equal((await ada.get(HOST)).statusCode, 404)
    app.dns.add(cname)
    t.strictSame([await check(), await said(page)], ['verified', `${HOST} is ready.`])
    t.equal((await ada.follow(await ada.get('localhost/open/initech'))).url, `${HOST}/`)

    app.dns.remove(HOST)
    t.match(await check(), /^points elsewhere: .*points nowhere/)
    t.equal((await readRecords(HOST)).length, 2)
  })

  await t.test("another workspace can neither check nor remove this one's domain", async (t) => {
    for (const action of ['check', 'remove']) {
      const answer = await ada.follow(await ada.submit(`localhost/t/acme/settings/domain/${HOST}/${action}`))
      t.match(answer.body, 'That domain is no longer here.')
    }
    await page.reload()
    t.equal(await row(HOST).count(), 1)
  })

  await t.test('removing a domain asks first and says so, also on that very domain', async (t) => {
    await send(page, { 'Custom domain': 'app.initech.localhost' }, 'Add domain')
    await doubleClick(page, row(HOST).getByRole('link', { name: 'Remove' }), 'loaded')
    t.equal(await title(page), `Remove ${HOST}?`)
    await press(page, 'Remove domain')
    t.equal(await said(page), `Removed ${HOST}.`)

    t.equal(await visit(page, at('app.initech.localhost', '/settings')), '200 Settings')
    await press(page, 'Remove', { role: 'link', within: row('app.initech.localhost') })
    await press(page, 'Remove domain')
    t.strictSame([new URL(page.url()).hostname, await said(page)], ['initech.localhost', 'Removed the domain.'])
    t.equal(await page.locator('.domain').count(), 0)
  })

  await t.test('a long domain can be checked up to the rate limit, and still be removed', async (t) => {
    const long = `${'a'.repeat(60)}.${'b'.repeat(60)}.example`
    const address = `localhost/t/globex/settings/domain/${long}`
    const _csrf = await ada.token(address)
    await ada.submit('localhost/t/globex/settings/domain', { _csrf, domain: long })
    const statuses = []
    for (let n = 0; n < 30; n++) statuses.push((await ada.submit(`${address}/check`, { _csrf })).statusCode)
    t.strictSame(statuses, [...Array(29).fill(303), 429])
    t.equal((await ada.submit(`${address.replace('globex', 'acme')}/check`, { _csrf })).statusCode, 303)
    t.match((await ada.follow(await ada.submit(`${address}/remove`, { _csrf }))).body, `Removed ${long}.`)
  })
}
