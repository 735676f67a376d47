// Logging out, closed workspaces, signup and impersonation, as a user meets them in Chromium.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import postgres from 'postgres'
import t from 'tap'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { buildApp, overHttp, until } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { freePort } from '../../helpers/programs.js'
import { fill, press, program, startChromium, title, visit } from './chromium.js'
import { start } from './launcher.js'
import { DEMO_PASSWORD, heading, visitor } from './visitor.js'

const LANDING = 'Projects, kept in order'
const SUSPENDED = '403 This workspace is suspended'
const MAINTENANCE = '503 This workspace will be back soon'
const UNKNOWN = '404 There is no workspace here'
const NO_PAGE = '404 There is no such page'
const NO_ACCESS = '403 You do not have access'
const DEVELOPER_WORDS = /\bslug|\btenant\b|\w\(\)|FST_/i
const PORTAL = 'portal.globex-corp.localhost'

await t.test('in a real browser', { skip: program.skip }, async (t) => {
  const scratch = await mkdtemp(join(tmpdir(), 'example-app-logins-'))
  t.teardown(() => rm(scratch, { recursive: true, force: true }))
  const { url } = await testPostgres(t)
  const env = { DATA_DIR: scratch, DATABASE_URL: url, PORT: String(await freePort()) }
  let app = await start(t, env)
  const browser = await startChromium(t, ['localhost'])
  const registry = { centralDomains: ['localhost'], store: postgresStore({ url }) }
  const { tenants } = (await buildApp(t, registry, { seed: false })).tenancy

  const at = (address) => `http://${address.replace(/^[^/]*/, `$&:${app.port}`)}`
  const text = async (page, selector) => (await page.locator(selector).allInnerTexts()).join(' | ').replace(/\s+/g, ' ')
  /** Waits until the app has heard of a change that this process made. */
  const answers = (host, status) => until(async () => (await overHttp(app.port, host)).statusCode === status)

  async function newPage (t, options = {}) {
    const context = await browser.newContext(options)
    context.setDefaultTimeout(15_000)
    t.teardown(() => context.close())
    return await context.newPage()
  }

  async function logIn (page, name, password = DEMO_PASSWORD) {
    await page.goto(at('localhost/login'))
    await fill(page, { Email: `${name}@example.com`, Password: password })
    await press(page, 'Log in')
    return page
  }

  async function tab (page, address) {
    const other = await page.context().newPage()
    await other.goto(at(address))
    return other
  }

  /** Copies the browser's cookies. The result tells which of the addresses the copy still opens. */
  async function saveCookies (page, addresses) {
    const thief = visitor(app)
    for (const { domain, name, value } of await page.context().cookies()) thief.jar(domain).set(name, value)
    return async () => {
      const responses = await Promise.all(addresses.map((address) => thief.send(address)))
      return addresses.filter((_, n) => responses[n].statusCode === 200)
    }
  }

  const [ada] = await query(url, "select id from users where email = 'ada@example.com'")
  const CHANGES = {
    'is suspended': [SUSPENDED, () => tenants.suspend('globex'), () => tenants.activate('globex')],
    'is in maintenance': [MAINTENANCE, () => tenants.startMaintenance('globex'), () => tenants.activate('globex')],
    'is deleted': [UNKNOWN, () => tenants.delete('globex'), () => tenants.restore('globex')],
    'has changed its domain': [
      UNKNOWN,
      () => tenants.update('globex', { domains: ['other.localhost'] }),
      () => tenants.update('globex', { domains: [PORTAL] })
    ],
    'has removed the user': [
      NO_ACCESS,
      () => query(url, "delete from memberships where workspace_id = 'globex'"),
      () => query(url, "insert into memberships values ('globex', $1, 'admin')", [ada.id])
    ]
  }

  /** Runs `work` while Globex is changed. */
  async function during (change, work) {
    const [refusal, apply, undo] = CHANGES[change]
    await apply()
    if (refusal !== NO_ACCESS) await answers(PORTAL, parseInt(refusal))
    try {
      await work(refusal)
    } finally {
      await undo()
      await answers(PORTAL, 401)
    }
  }

  async function restart () {
    await app.stop()
    app = await start(t, env)
  }

  for (const change of Object.keys(CHANGES)) {
    await t.test(`Log out ends the login everywhere when the workspace ${change}`, async (t) => {
      const page = await newPage(t)
      // Under the path, one change that the plugin refuses and one that a guard refuses stand for the others.
      for (const home of /suspended|removed/.test(change) ? [PORTAL, 'localhost/t/globex'] : [PORTAL]) {
        for (const from of ['an open page', 'the refusal']) {
          const everywhere = ['localhost/workspaces', 'acme.localhost', home]
          await logIn(page, 'ada')
          for (const address of everywhere) await page.goto(at(address))
          const opened = await saveCookies(page, everywhere)
          t.strictSame(await opened(), everywhere)
          await during(change, async (refusal) => {
            if (from === 'the refusal') {
              t.equal(await visit(page, at(home)), refusal)
              t.notMatch(await text(page, 'body'), DEVELOPER_WORDS)
            }
            t.equal(await press(page, 'Log out'), LANDING, `from ${from} at ${home}`)
          })
          t.strictSame(await opened(), [])
        }
      }
    })
  }

  // A restart resets the limit of 20 logins a minute.
  await restart()

  await t.test('Log out on a page from an earlier login ends the login that the browser has now', async (t) => {
    const page = await logIn(await newPage(t), 'ada')
    const elsewhere = await logIn(await newPage(t), 'ada')
    const stale = [await tab(page, 'acme.localhost'), await tab(page, 'acme.localhost'), await tab(page, 'localhost')]
    const idle = await tab(page, 'initech.localhost')
    for (const old of stale) {
      await logIn(page, 'cleo')
      const opened = await saveCookies(page, ['localhost/workspaces'])
      t.equal(await press(old, 'Log out'), LANDING)
      t.strictSame(await opened(), [])
    }
    t.equal(await press(idle, 'Log out'), LANDING, 'with no login left, it is no error')
    t.equal(await visit(elsewhere, at('acme.localhost')), '200 Projects', 'another browser stays logged in')
  })

  await t.test("another site's form cannot log the user out", async (t) => {
    const page = await logIn(await newPage(t), 'ben')
    await page.goto(at('sibling.acme.localhost'))
    await page.setContent(`<form method="post" action="${at('acme.localhost/logout')}"><button>Send</button></form>`)
    t.equal(await press(page, 'Send'), 'This form has expired')
    t.equal(await visit(page, at('acme.localhost')), '200 Projects')
  })

  /** Sends what the console's button sends, with the CSRF token of another central form. */
  async function impersonate (page, id) {
    await page.goto(at('localhost/login'))
    const submit = (form, action) => Object.assign(form, { action }).submit()
    await Promise.all([
      page.waitForEvent('load'),
      page.locator('main form').evaluate(submit, `/console/${id}/impersonate`)
    ])
  }

  await t.test('Stop impersonating ends it for a saved cookie too, and leaves the operator logged in', async (t) => {
    const page = await logIn(await newPage(t), 'operator')
    for (const change of Object.keys(CHANGES)) {
      for (const from of change === 'is suspended' ? ['an open page', 'the refusal'] : ['an open page']) {
        await impersonate(page, 'globex')
        const opened = await saveCookies(page, [PORTAL, 'localhost/console'])
        t.strictSame(await opened(), [PORTAL, 'localhost/console'])
        await during(change, async () => {
          if (from === 'the refusal') await page.reload()
          t.equal(await press(page, 'Stop impersonating'), 'Console', `from ${from}, when the workspace ${change}`)
        })
        t.strictSame(await opened(), ['localhost/console'])
      }
    }
  })

  await t.test('an impersonation follows a new domain and a link to a branch, and goes no further', async (t) => {
    const page = await logIn(await newPage(t), 'operator')
    await impersonate(page, 'initech')
    await press(page, 'Settings', { role: 'link' })
    await fill(page, { 'Custom domain': 'initech-corp.localhost' })
    t.equal(await press(page, 'Add domain'), 'Settings')
    t.equal(await visit(page, at('localhost/open/initech')), '200 Projects')
    t.equal(page.url(), at('initech-corp.localhost/'))
    t.match(await text(page, '.banner'), 'acting as Ada Demo')
    t.equal(await visit(page, at('acme.localhost')), NO_ACCESS, "Ada's other workspaces stay closed")
    t.match(await text(page, '.banner'), 'acting as Ada Demo')
    await tenants.update('initech', { domains: [] })

    const openedBefore = await saveCookies(page, ['initech.localhost'])
    await query(url, "delete from memberships where workspace_id = 'bakery-south'")
    await impersonate(page, 'bakery')
    t.strictSame(await openedBefore(), [], 'a new impersonation ends the one before')
    t.equal(await visit(page, at('bakery-south.localhost')), NO_ACCESS, 'Cleo may not open this branch')
    const [first, second] = [await tab(page, 'bakery.localhost'), await tab(page, 'bakery.localhost')]
    t.equal(await press(first, 'Bakery North', { role: 'link' }), 'In the oven at Bakery North')
    t.match(await text(first, '.banner'), 'acting as Cleo Demo')

    const hosts = ['bakery.localhost', 'bakery-north.localhost']
    const opened = await saveCookies(page, hosts)
    t.strictSame(await opened(), hosts)
    for (const each of [first, second]) t.equal(await press(each, 'Stop impersonating'), 'Console')
    t.equal(await visit(page, at('bakery.localhost')), NO_ACCESS)
    await impersonate(page, 'bakery')
    t.strictSame(await opened(), [], 'acting as the same user again does not revive the old cookies')

    const openedLast = await saveCookies(page, ['bakery.localhost'])
    await press(await tab(page, 'localhost'), 'Log out')
    t.strictSame(await openedLast(), [], "the operator's logout ends it too")
  })

  await t.test('the picker lists a closed workspace with its status, also when it is the only one', async (t) => {
    for (const id of ['acme', 'bakery']) await tenants.suspend(id)
    await tenants.startMaintenance('initech', { message: 'Back at <noon>.' })
    await answers('initech.localhost', 503)
    const page = await logIn(await newPage(t), 'ben')
    t.equal(await text(page, '.rows li'), 'Acme acme.localhost Suspended')
    t.equal(await press(page, 'Acme', { role: 'link' }), 'This workspace is suspended')
    t.match(await text(page, '.account'), /Ben Demo.*Log out/)

    await logIn(page, 'cleo')
    t.match(await text(page, '.rows li'), /^Demo Bakery \S+ Suspended \| Bakery North \S+ Suspended/)
    await logIn(page, 'ada')
    t.match(await text(page, '.rows li'), /\| Globex \S+ admin \| Initech \S+ In maintenance/)
    await press(page, 'Initech', { role: 'link' })
    t.match(await text(page, 'main'), 'Back at <noon>.')
    for (const id of ['acme', 'bakery', 'initech']) await tenants.activate(id)
    await answers('initech.localhost', 401)
  })

  await t.test('a refusal shows who is logged in, and no words that are meant for developers', async (t) => {
    const page = await logIn(await newPage(t), 'ben')
    await tenants.create({ id: 'unready' }, { provision: false })
    for (const [address, answer] of [
      ['localhost/nothing', NO_PAGE],
      ['localhost/customers', NO_PAGE],
      ['localhost/console', NO_ACCESS],
      ['localhost/t/acme/nothing', NO_PAGE],
      ['localhost/t/acme/projects/nothing', '404 There is no such project'],
      ['localhost/t/acme/customers/nothing/remove', NO_PAGE],
      ['localhost/t/acme/projects/%zz', NO_PAGE],
      [`localhost/open/${'x'.repeat(300)}`, NO_PAGE],
      ['localhost/t/globex', NO_ACCESS],
      ['localhost/t/nobody', UNKNOWN],
      ['localhost/t/unready', '503 This workspace is not ready yet'],
      ['localhost/open/nobody', UNKNOWN],
      ['acme.localhost/nothing', NO_PAGE],
      ['acme.localhost/signup', NO_PAGE],
      ['acme.localhost/settings', NO_ACCESS],
      ['acme.localhost/t/globex', NO_ACCESS]
    ]) {
      t.equal(await visit(page, at(address)), answer, address)
      t.equal(await text(page, '.account'), 'Ben Demo Workspaces Log out')
      t.notMatch(await text(page, 'body'), DEVELOPER_WORDS)
    }
    await page.goto(at('acme.localhost/nothing'))
    t.equal(await press(page, 'Back to projects', { role: 'link' }), 'Projects')
    t.equal(await visit(page, at('nobody.localhost')), UNKNOWN)
    t.equal(await text(page, '.account'), 'Your account', 'a host that gets no cookie does not say "Log in"')
    await press(page, 'Your account', { role: 'link' })
    t.equal(await press(page, 'Log out'), LANDING)
    await page.goto(at('localhost/nothing'))
    t.equal(await text(page, '.account'), 'Log in')

    const operator = visitor(app)
    await operator.logIn('operator')
    const conflict = await operator.submit('localhost/console/unready/activate')
    t.equal(conflict.statusCode, 409)
    t.notMatch(/<main>([^]*)<\/main>/.exec(conflict.body)[1], DEVELOPER_WORDS)
  })

  const account = (name) => ({ 'Your name': name, Email: `${name}@example.com`, Password: 'a long password' })
  const workspace = (slug) => ({ 'Workspace name': `The ${slug}`, Address: slug })

  await t.test('a form that is sent twice with no JavaScript does one thing, and reports success', async (t) => {
    for (const order of ['together', 'in-turn']) {
      const first = await newPage(t, { javaScriptEnabled: false })
      const pages = [first, await first.context().newPage()]
      const [name, joiner] = [`${order}-founder`, `${order}-joiner`]
      for (const [path, fields, button, landing] of [
        ['signup', { ...workspace(`${order}-1`), ...account(name) }, 'Create workspace', 'Projects'],
        ['signup', workspace(`${order}-2`), 'Create workspace', 'Projects'],
        ['join', account(joiner), 'Create account', 'Your workspaces'],
        ['login', { Email: 'ben@example.com', Password: DEMO_PASSWORD }, 'Log in', 'Projects']
      ]) {
        for (const page of pages) {
          await page.goto(at(`localhost/${path}`))
          await fill(page, fields)
        }
        const send = (page) => press(page, button)
        const titles = order === 'together'
          ? await Promise.all(pages.map(send))
          : [await send(pages[0]), await send(pages[1])]
        t.strictSame(titles, [landing, landing], `${path}, ${order}`)
      }
      const [made] = await query(url, `
        select count(distinct id)::int as users, count(workspace_id)::int as workspaces
        from users left join memberships on user_id = id where email like $1`, [`${order}-%`])
      t.strictSame({ ...made }, { users: 2, workspaces: 2 })
    }
  })

  await t.test('signups that arrive at the same moment give one workspace to one person', async (t) => {
    const form = (name, slug) =>
      ({ name: 'Race', slug, userName: name, email: `${name}@example.com`, password: 'a long password' })
    async function race (...forms) {
      return await Promise.all(forms.map(async (fields) => {
        const guest = visitor(app)
        return heading(await guest.follow(await guest.submit('localhost/signup', fields)))
      }))
    }
    const [SUCCESS, TAKEN] = ['200 Projects', '409 Create a workspace']
    t.strictSame(await race(form('same', 'same'), form('same', 'same')), [SUCCESS, SUCCESS])
    t.strictSame((await race(form('rival-1', 'prize'), form('rival-2', 'prize'))).sort(), [SUCCESS, TAKEN])
    t.strictSame(await race(form('rival-3', 'acme'), form('rival-3', 'acme')), [TAKEN, TAKEN])
    t.equal((await query(url, "select from users where email like 'rival-3%'")).length, 0, 'acme was taken before')
    const admins = await query(url, "select from memberships join users on id = user_id where name like 'rival-%'")
    t.equal(admins.length, 1)
  })

  await t.test('a slow signup has its admin before its address, and a second try makes no second one', async (t) => {
    const page = await newPage(t)
    await page.goto(at('localhost/signup'))
    await fill(page, { ...workspace('slow'), ...account('slow') })
    const owned = async () =>
      (await query(url, "select from memberships join users on id = user_id where name = 'slow'")).length
    const sql = postgres(url, { max: 1 })
    t.teardown(() => sql.end({ timeout: 0 }))
    const [{ schemaname }] = await sql`select schemaname from pg_tables where tablename = 'claims'`
    const { x, y } = await page.getByRole('button', { name: 'Create workspace' }).boundingBox()
    await sql.begin(async (tx) => {
      await tx`lock table ${tx(schemaname)}.claims in share mode`
      await page.mouse.click(x + 9, y + 9)
      await until(async () => await owned() === 1)
      t.equal(await tenants.findBySlug('slow'), null, 'a crash at this point leaves the address free')
      await until(async () => {
        await page.mouse.click(x + 9, y + 9)
        await sleep(1200)
        return await owned() > 1
      }, 15_000)
    })
    await page.waitForURL(at('slow.localhost/'))
    await until(async () => await owned() === 1)
    t.equal(await text(page, '.project'), 'Getting started')
  })

  await t.test('a signup whose setup failed stops no start, stays its owner\'s, and can be finished', async (t) => {
    const tables = await query(url, "select schemaname from pg_tables where tablename = 'tasks'")
    const alterTasks = async (change) => {
      for (const { schemaname } of tables) await query(url, `alter table "${schemaname}".tasks ${change}`)
    }
    await alterTasks("add constraint broken check (title not like '%The stuck%')")
    const signUp = async (page, slug, fields) => {
      await page.goto(at('localhost/signup'))
      await fill(page, { ...workspace(slug), ...fields })
      return await press(page, 'Create workspace')
    }
    const [sam, kim, stranger] = [await newPage(t), await newPage(t), await newPage(t)]
    await signUp(sam, 'stuck-1', account('sam'))
    t.match(await text(sam, '[role=alert]'), 'could not finish')
    t.notMatch(await text(sam, 'body'), DEVELOPER_WORDS)
    await signUp(kim, 'stuck-2', account('kim'))
    await kim.context().clearCookies()

    await restart()
    t.match(app.output, /stuck-1/, 'the start logs what it could not finish')
    await alterTasks('drop constraint broken')
    await signUp(stranger, 'stuck-1', account('stranger'))
    t.match(await text(stranger, '[role=alert]'), 'This address is taken')
    await signUp(stranger, 'stuck-1', { ...account('sam'), Password: 'a guessed password' })
    t.match(await text(stranger, '[role=alert]'), 'has an account')
    t.equal(await visit(stranger, at('localhost/workspaces')), '200 Log in')

    t.equal(await press(sam, 'Finish setup'), 'Projects')
    t.equal(await signUp(kim, 'stuck-2', account('kim')), 'Projects', 'sending the form again works too')
    for (const page of [sam, kim]) t.equal(await text(page, '.project'), 'Getting started')

    await query(url, "delete from memberships where user_id in (select id from users where name = 'sam')")
    await signUp(sam, 'stuck-1', {})
    t.match(await text(sam, '[role=alert]'), 'is taken', 'a founder who was removed does not get back in')
    t.equal(await title(sam), 'Create a workspace')
  })
})
