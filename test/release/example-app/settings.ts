import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { doubleClick, downloadExport, exportAll, look, press, said, send, title, visit } from './tabs.js'
import { loggedIn, problem } from './visitor.js'

const SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"><rect width="8" height="8"/></svg>'

/** Logos, plans, limits and exports, in the bakery's northern branch, which is on the free plan. */
export async function testSettings (t, { app, sql, at, logIn }) {
  const page = await logIn('cleo', at('bakery-north.localhost', '/settings'))
  const open = (path) => page.goto(at('bakery-north.localhost', path))
  const alert = () => page.getByRole('alert').innerText()
  const cleo = await loggedIn(app, 'cleo')
  const home = 'localhost/t/bakery-north'
  const _csrf = await cleo.token(home)
  const stored = async (part) =>
    (await readdir(join(app.env.DATA_DIR, 'storage'), { recursive: true })).filter((path) => path.includes(part))

  async function used (label) {
    await open('/settings')
    return await page.locator('.meter', { hasText: label }).locator('small').innerText()
  }

  async function choosePlan (label) {
    await open('/settings')
    await page.getByRole('radio', { name: label }).check()
    await doubleClick(page, page.getByRole('button', { name: 'Change plan' }), 0)
  }

  await t.test('usage counts the rows that the seed and the samples made', async (t) => {
    t.strictSame([await used('Projects'), await used('Members')], ['3 of 10', '1 of 5'])
    t.equal(await used('Files'), '0 B of 10 MB')
  })

  await t.test('a logo of each type is judged by its content, and replaces the stored one', async (t) => {
    for (const type of ['png', 'jpeg', 'webp', 'svg+xml']) {
      const mimeType = `image/${type}`
      const drawn = await page.evaluate(`(() => {
        const canvas = Object.assign(document.createElement('canvas'), { width: 8, height: 8 })
        return canvas.toDataURL('${mimeType}').split(',')[1]
      })()`)
      const image = type === 'svg+xml'
        ? Buffer.from(`\ufeff<?xml version="1.0"?>\n<!-- a > b -->\n<!DOCTYPE svg>\n${SVG}\n`)
        : Buffer.from(drawn, 'base64')
      await send(page, { Logo: { name: 'logo.png', mimeType: 'image/png', buffer: image } }, 'Upload logo')
      t.equal(await said(page), 'Saved the logo.')
      await send(page, { Logo: { name: `text.${type}`, mimeType, buffer: Buffer.from('Plain text') } }, 'Upload logo')
      t.match(await alert(), 'This is not one')
      for (const bad of ['', image.subarray(0, -12), `Text about ${SVG}`, '<svg width="8"></svg>', ' '.repeat(400_000)]) {
        const answer = await cleo.upload(`${home}/settings/logo`, 'logo', bad, { type: mimeType, csrf: _csrf })
        t.match(problem(answer), '400 logo: Choose a PNG')
      }
      await open('/settings')
      t.equal(await page.locator('.brand img').evaluate((logo) => logo.naturalWidth), 8, `the ${type} logo stays`)
      t.equal((await stored('bakery-north/logo')).length, 1)
    }
  })

  await t.test("a branch's export holds its own rows and files, and no earlier export", async (t) => {
    const files = await used('Files')
    await doubleClick(page, page.getByRole('button', { name: 'Export everything' }), 0)
    const [address, first] = [page.url(), await downloadExport(page)]
    await look(t, page, 'export')
    t.strictSame(first.text.match(/First customer of [\w ]+/g), ['First customer of Bakery North'])
    t.match(first.names, 'logo.svg')
    t.strictSame([await used('Files'), await used('Exports')], [files, '1 of 5'])

    t.equal((await exportAll(page)).names, first.names)
    t.equal((await stored('.tar.gz')).length, 1)
    t.equal(await visit(page, `${address}/download`), '404 This export is not here')
  })

  await t.test("a repeated request for an export counts once, and the day's quota is enforced", async (t) => {
    const ask = (_form) => cleo.submit(`${home}/export`, { _csrf, _form })
    const [first, second] = await Promise.all([ask('same'), ask('same')])
    t.strictSame([first.statusCode, first.next, await used('Exports')], [303, second.next, '3 of 5'])
    for (const form of ['fourth', 'fifth']) await ask(form)
    await press(page, 'Export everything')
    t.match(await alert(), "Today's exports are used up")
  })

  await t.test('only an admin can export or change the plan', async (t) => {
    const [ada, ben] = [await loggedIn(app, 'ada'), await loggedIn(app, 'ben')]
    const { next } = await ada.submit('localhost/t/acme/export')
    for (const address of [next, `${next}/download`]) t.equal((await ben.get(address)).statusCode, 403)
    for (const path of ['export', 'settings/plan']) {
      t.equal((await ben.submit(`localhost/t/acme/${path}`, { plan: 'free' })).statusCode, 403)
    }
    t.match(problem(await ada.submit('localhost/t/acme/settings/plan', { plan: 'gold' })), '400 Choose a plan')
  })

  await t.test('projects and members that are added at once stop exactly at the limit', async (t) => {
    const emails = Array.from({ length: 30 }, (_, n) => `seat${n}@example.com`)
    await sql`insert into users ${sql(emails.map((email) => ({ email, name: email, password_hash: '' })))}`
    for (const [path, field, room, label, usage] of [
      ['projects', 'name', 7, 'Projects', '10 of 10'],
      ['members', 'email', 4, 'Members', '5 of 5']
    ]) {
      const answers = await Promise.all(emails.map((text) => cleo.submit(`${home}/${path}`, { _csrf, [field]: text })))
      const refused = answers.filter(({ statusCode }) => statusCode !== 303).map(problem)
      t.equal(refused.length, emails.length - room)
      t.match([...new Set(refused)].join('\n'), /^429 \w+: Your plan has no room for another [^\n]*$/)
      t.equal(await used(label), usage)
    }
  })

  await t.test('a change of plan applies at once and deletes nothing, and deleting makes room', async (t) => {
    await choosePlan(/^Pro/)
    t.equal(await said(page), 'This workspace is on the pro plan.')
    await open('/')
    await send(page, { 'New project': 'Eleventh' }, 'Add project')
    const eleventh = page.url()
    await choosePlan(/^Free/)
    t.equal(await used('Projects'), '11 of 10, over the limit')
    await look(t, page, 'limits')

    await cleo.submit(`${home}${new URL(eleventh).pathname}/delete`, { _csrf })
    await open('/')
    await send(page, { 'New project': 'Refused' }, 'Add project')
    t.match(await alert(), 'Your plan has no room for another project')
    await look(t, page, 'full')
    await press(page, 'Getting started', { role: 'link' })
    await press(page, 'Delete project', { role: 'link' })
    await press(page, 'Delete project')
    await send(page, { 'New project': 'Files' }, 'Add project')
    t.equal(await title(page), 'Files')
  })

  await t.test("uploads stop at the plan's storage, and a deleted project gives it back", async (t) => {
    const project = new URL(page.url()).pathname
    const before = await used('Files')
    const buffer = Buffer.alloc(2_000_000)
    for (let n = 0; n < 4; n++) await cleo.upload(`${home}${project}/attachments`, 'file', buffer, { csrf: _csrf })
    await open(project)
    await send(page, { 'Attach a file': { name: 'fifth', mimeType: 'text/plain', buffer } }, 'Upload')
    t.match(await alert(), 'Your plan has no room for this file')
    t.strictSame([await page.locator('aside li').count(), await used('Files')], [4, '8 MB of 10 MB'])
    await cleo.submit(`${home}${project}/delete`, { _csrf })
    t.equal(await used('Files'), before)
  })

  await t.test('only all tasks done shows as 100%, and only none as 0%', async (t) => {
    for (const [done, total, shown] of [[199, 200, '99%'], [1, 1000, '1%'], [0, 3, '0%'], [3, 3, '100%']]) {
      await sql`delete from projects where tenant_id = 'bakery'`
      const { next } = await cleo.submit('localhost/t/bakery/projects', { _csrf, name: 'Only' })
      await sql`insert into tasks (tenant_id, project_id, title, done)
        select 'bakery', ${next.split('/').at(-1)}, n, n <= ${done} from generate_series(1, ${total}::int) n`
      await page.goto(at('localhost', '/t/bakery/reports'))
      t.equal(await page.locator('dd').last().innerText(), shown)
    }
  })
  await page.close()
}
