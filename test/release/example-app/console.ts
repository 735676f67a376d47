import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { postgresStore } from '../../../plugins/stores/postgres.js'
import { buildApp } from '../../helpers/app.js'
import { cli } from './launcher.js'
import { doubleClick, look, press, said, send, title } from './tabs.js'
import { heading, loggedIn } from './visitor.js'

export async function testConsole (t, { app, sql, databaseUrl, at, logIn }) {
  const page = await logIn('operator')
  const [ada, cleo, operator] = await Promise.all(['ada', 'cleo', 'operator'].map((name) => loggedIn(app, name)))
  const { tenants } = (await buildApp(t, { store: postgresStore({ url: databaseUrl }) }, { seed: false })).tenancy
  const open = (query = '') => page.goto(at('localhost', `/console${query}`))
  const row = (slug) => page.locator(`#row-${slug}`)
  const link = (slug, name) => row(slug).getByRole('link', { name })
  const button = (name, within = page) => within.getByRole('button', { name, exact: true })
  const names = () => page.locator('td strong').allInnerTexts()
  const cell = async (slug, n) => (await row(slug).locator('td').nth(n).innerText()).replace(/\s+/g, ' ')

  await t.test('a double click on Suspend or Activate changes one workspace, once', async (t) => {
    for (const gap of [0, 400, 'loaded']) {
      await open()
      await doubleClick(page, link('globex', 'Suspend'), gap)
      t.equal(await title(page), 'Suspend Globex?')
      await doubleClick(page, button('Suspend workspace'), gap)
      t.equal(await said(page), 'Globex is now suspended.')
      t.strictSame(await page.locator('tr:has(.badge:not(.active)) strong').allInnerTexts(), ['Globex'])
      await doubleClick(page, button('Activate', row('globex')), gap)
      t.equal(await said(page), 'Globex is now active.')
    }
    const repeat = await operator.follow(await operator.submit('localhost/console/globex/activate'))
    t.match(repeat.body, 'Globex is already active.')
  })

  await t.test('a branch has the status that its visitors get', async (t) => {
    for (const [action, shown, answer] of [
      ['maintenance', 'active Demo Bakery is in maintenance', '200 Customers'],
      ['suspend', 'suspended Demo Bakery is suspended', '403 This workspace is suspended']
    ]) {
      await operator.submit(`localhost/console/bakery/${action}`)
      await open()
      t.equal(await cell('bakery-south', 1), shown)
      t.equal(heading(await cleo.get('localhost/t/bakery-south/customers')), answer)
      t.equal(await button('Impersonate', row('bakery-south')).count(), action === 'suspend' ? 0 : 1)
      await look(t, page, `console-${action}`)
      const activated = await operator.follow(await operator.submit('localhost/console/bakery-south/activate'))
      t.match(activated.body, action === 'suspend' ? 'opens once you activate Demo Bakery' : 'is already active')
      await operator.submit('localhost/console/bakery/activate')
    }
  })

  await t.test("it shows each workspace's usage", async (t) => {
    const requests = async () => parseInt(await cell('globex', 3))
    await open()
    const before = await requests()
    const { next } = await ada.submit('localhost/t/globex/projects', { name: 'Moves along' })
    await ada.upload(`${next}/attachments`, 'file', 'x'.repeat(12_000))
    await open()
    t.equal(await requests(), before + 2)
    t.match(await cell('globex', 3), '12 kB stored')
  })

  async function startMove (slug, isolation) {
    await open()
    await press(page, 'Move', { role: 'link', within: row(slug) })
    await page.getByLabel('Move to').selectOption(isolation)
    await doubleClick(page, button('Start move'), 0)
  }
  const outcome = (slug) => row(slug).locator('.move:not([data-progress])').innerText({ timeout: 60_000 })

  /** Runs `work` while a move of Globex waits for an older transaction on its tables. */
  async function duringMove (work) {
    await sql.begin(async (tx) => {
      await tx`lock table tenant_globex.customers in share mode`
      await startMove('globex', 'database')
      await row('globex').locator('[data-progress]', { hasText: /Creating|Copying/ }).waitFor()
      await work()
    })
  }

  await t.test('a move that fails says so, and leaves the workspace where it was', async (t) => {
    // This ends the connections on which the move holds its locks.
    await duringMove(() => sql`select pg_terminate_backend(pid) from pg_locks where locktype = 'advisory'`)
    t.match(await outcome('globex'), 'The move failed, and no data was lost')
    t.match(await cell('globex', 2), /^schema/)
  })

  await t.test('a move shows its progress after a reload, starts once, and keeps the data', async (t) => {
    await duringMove(async () => {
      await page.reload()
      t.equal(await row('globex').getByRole('progressbar').count(), 1)
      await look(t, page, 'console-moving')
      const again = await operator.submit('localhost/console/globex/move', { isolation: 'row' })
      t.match((await operator.follow(again)).body, 'Globex is being moved already.')
    })
    t.match(await outcome('globex'), 'Moved to database isolation')
    t.match(await cell('globex', 2), /^database/)
    t.ok((await ada.projects('localhost/t/globex')).includes('Moves along'))
    t.equal(heading(await ada.follow(await ada.submit('localhost/t/globex/projects', { name: 'Moved' }))), '200 Moved')
    const repeat = await operator.submit('localhost/console/globex/move', { isolation: 'database' })
    t.match((await operator.follow(repeat)).body, 'Globex has database isolation already.')
  })

  await t.test('a refused move says why', async (t) => {
    await startMove('bakery-south', 'schema')
    t.match(await outcome('bakery-south'), 'Not moved. An owner and its branches share their customers')
    await look(t, page, 'console-moved')
    await press(page, 'Move', { role: 'link', within: row('acme') })
    await look(t, page, 'move')
  })

  await t.test('search and order cover all pages, and an action returns to the same list', async (t) => {
    for (let n = 1; n <= 30; n++) await tenants.create({ slug: `shop-${n}`, data: { name: `Shop ${n}` } })
    await tenants.create({ slug: 'l'.repeat(63), data: { name: 'W'.repeat(60) } }, { provision: false })
    await tenants.delete((await tenants.create({ slug: 'gone' })).id)
    await open()
    for (const [text, found] of [['SHOP 30', ['Shop 30']], ['globex-corp', ['Globex']], ['"><%', []]]) {
      await send(page, { 'Name or address': text }, 'Search')
      t.strictSame(await names(), found)
    }
    await page.getByLabel('Order').selectOption('newest')
    await send(page, { 'Name or address': 'shop' }, 'Search')
    await press(page, 'Next page', { role: 'link' })
    const last = [5, 4, 3, 2, 1].map((n) => `Shop ${n}`)
    t.strictSame(await names(), last)
    await sql`insert into memberships select ${(await tenants.findBySlug('shop-1')).id}, id, 'admin' from users
      where email = 'ada@example.com'`
    for (const steps of [
      [['Impersonate', 'button', row('shop-1')], ['Stop impersonating']],
      [['Suspend', 'link', row('shop-2')], ['Cancel', 'link']],
      [['Suspend', 'link', row('shop-2')], ['Suspend workspace']],
      [['Activate', 'button', row('shop-2')]],
      [['Maintenance', 'link', row('shop-3')], ['Start maintenance']]
    ]) {
      for (const [name, role, within] of steps) await press(page, name, { role, within })
      t.strictSame(await names(), last)
    }
    t.equal(await said(page), 'Shop 3 is now in maintenance.')

    await open('?order=status')
    t.strictSame((await page.locator('.badge').allInnerTexts()).slice(0, 4), [
      'provisioning', 'maintenance', 'deleted', 'active'
    ])
    await look(t, page, 'console-long')
    await open('?page=99&order=constructor&q=a&q=b')
    t.match(await page.locator('.pages').innerText(), 'Page 2 of 2')
  })

  await t.test("a purge deletes the workspace's export", async (t) => {
    const archives = async () => (await readdir(join(app.env.DATA_DIR, 'storage'), { recursive: true }))
      .filter((path) => /of-initech\/.*\.tar\.gz$/.test(path)).length
    await ada.submit('localhost/t/initech/export')
    t.equal(await archives(), 1)
    await tenants.delete('initech')
    t.equal((await cli(t, app.env, 'purge', 'initech', '--yes')).code, 0)
    t.equal(await archives(), 0)
  })
}
