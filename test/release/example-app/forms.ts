import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { doubleClick, fill, look, press, said, send, title } from './tabs.js'
import { all, DEMO_PASSWORD, loggedIn, visitor } from './visitor.js'

// At 'loaded', the second click lands on the next page however slow the machine is.
const GAPS = [0, 40, 400, 'loaded']
const flash = (page) => all(page, /class="flash"[^>]*>(.*?)</g)[0]

/** Double clicks, repeats, Back and deleting, in Initech. */
export async function testForms (t, { app, sql, at, newPage, logIn }) {
  const page = await logIn('ada', at('initech.localhost'))
  const open = (path) => page.goto(at('initech.localhost', path))
  const button = (name) => page.getByRole('button', { name, exact: true })
  const column = async (table, name) =>
    (await sql`select ${sql(name)} from ${sql(table)} where tenant_id = 'initech' order by 1`.values()).flat()
  const like = async (table, name, start) => (await column(table, name)).filter((each) => each.startsWith(start))
  const storedFiles = async () => (await readdir(join(app.env.DATA_DIR, 'storage'), { recursive: true }))
    .filter((path) => path.includes('initech/attachments/')).length
  await send(page, { 'New project': 'Clicks' }, 'Add project')
  const project = new URL(page.url()).pathname

  await t.test('a double click adds one task, file, customer or project, and ticks a task once', async (t) => {
    for (const gap of GAPS) {
      const name = `Twice ${gap}`
      await open(project)
      await fill(page, { 'New task': name })
      await doubleClick(page, button('Add task'), gap)
      t.equal(await said(page), `Added the task ${name}.`)
      await fill(page, { 'Attach a file': { name, mimeType: 'text/plain', buffer: Buffer.from(name) } })
      await doubleClick(page, button('Upload'), gap)
      await open(project)
      await doubleClick(page, button(name), gap)
      await open('/customers')
      await fill(page, { 'New customer': name })
      await doubleClick(page, button('Add customer'), gap)
      await open('/')
      await fill(page, { 'New project': name })
      await doubleClick(page, button('Add project'), gap)
      t.equal(await said(page), `Added the project ${name}.`)
    }
    const once = GAPS.map((gap) => `Twice ${gap}`).sort()
    for (const table of ['attachments', 'customers', 'projects']) t.strictSame(await like(table, 'name', 'Twice'), once)
    t.equal(await storedFiles(), GAPS.length)
    await open(project)
    t.strictSame((await page.getByRole('button', { pressed: true }).allInnerTexts()).sort(), once)
    t.equal(await page.locator('.task').count(), GAPS.length)
    await look(t, page, 'project-full')
  })

  await t.test('a second tap that the screen does not number is ignored too, but a later one counts', async (t) => {
    const phone = await logIn('ada', at('initech.localhost', project), { hasTouch: true })
    const task = phone.getByRole('button', { name: 'Twice 0', exact: true })
    const now = Date.now() + 1000
    await phone.clock.setFixedTime(now)
    await doubleClick(phone, task, 'loaded', 1)
    await phone.clock.setFixedTime(now + 600)
    t.equal(await task.getAttribute('aria-pressed'), 'false')
    await press(phone, 'Twice 0')
    t.equal(await task.getAttribute('aria-pressed'), 'true')
    await phone.close()
  })

  await t.test('two single clicks of a mouse both count, however soon the second comes', async (t) => {
    const desktop = await logIn('ada', at('initech.localhost', project))
    await desktop.clock.setFixedTime(Date.now())
    for (const isDone of ['false', 'true']) {
      await press(desktop, 'Twice 0')
      t.equal(await desktop.getByRole('button', { name: 'Twice 0' }).getAttribute('aria-pressed'), isDone)
    }
    await desktop.close()
  })

  await t.test('a form that was stopped can be sent again, and the same text can be added twice', async (t) => {
    await open(project)
    await page.route('**/tasks', (route) => route.abort('aborted'), { times: 1 })
    await fill(page, { 'New task': 'Same' })
    await page.keyboard.press('Enter')
    // Timers of one page run in order, so this one ends after any shorter one of the page's own.
    await page.evaluate('new Promise((resolve) => setTimeout(resolve, 1100))')
    for (let n = 0; n < 2; n++) {
      await fill(page, { 'New task': 'Same' })
      await Promise.all([page.waitForEvent('load'), page.keyboard.press('Enter')])
    }
    t.strictSame(await like('tasks', 'title', 'Same'), ['Same', 'Same'])
  })

  await t.test('ticking a task far down a list returns to that task', async (t) => {
    await sql`insert into tasks (tenant_id, project_id, title, created_at)
      select 'initech', ${project.split('/').at(-1)}, 'Row ' || n, now() + n * interval '1s'
      from generate_series(1, 40) n`
    await open(project)
    await press(page, 'Row 40')
    t.ok((await button('Row 40').boundingBox()).y < page.viewportSize().height)
    await sql`delete from tasks where title like 'Row %'`
  })

  await t.test("a form's message shows only in its own workspace, and is no login", async (t) => {
    const ada = await loggedIn(app, 'ada')
    await ada.submit('localhost/t/acme/customers', { name: 'Private' })
    for (const address of ['localhost/t/globex', 'localhost']) t.notMatch((await ada.get(address)).body, 'Private')
    const guest = visitor(app)
    guest.jar('localhost').set('login', ada.jar('localhost').get('flash'))
    t.equal((await guest.get('localhost')).statusCode, 200)
    t.equal(flash(await ada.get('localhost/t/acme')), 'Added Private.')
  })

  await t.test("two branches that send the same form get two rows, and neither can remove the other's", async (t) => {
    const cleo = await loggedIn(app, 'cleo')
    const homes = ['localhost/t/bakery-north', 'localhost/t/bakery-south']
    for (const home of homes) await cleo.submit(`${home}/customers`, { _form: 'same', name: 'Twin' })
    const ids = (await sql`select id from customers where name = 'Twin' order by tenant_id`.values()).flat()
    t.equal(new Set(ids).size, 2)
    t.match(flash(await cleo.get(`${homes[0]}/customers/${ids[1]}/remove`)), 'nothing to remove')
    for (const answer of ['Removed Twin.', 'nothing to remove']) {
      t.match(flash(await cleo.follow(await cleo.submit(`${homes[0]}/customers/${ids[0]}/remove`))), answer)
    }
  })

  await t.test('Remove asks first and names the customer, and a double click removes only that one', async (t) => {
    await open('/customers')
    for (const gap of GAPS) {
      const before = await column('customers', 'name')
      await open('/customers')
      await doubleClick(page, page.getByRole('link', { name: 'Remove' }).first(), gap)
      t.strictSame([await title(page), await column('customers', 'name')], [`Remove ${before[0]}?`, before])
      if (gap === 0) await look(t, page, 'confirm')
      await doubleClick(page, button('Remove customer'), gap)
      t.strictSame([await said(page), await column('customers', 'name')], [`Removed ${before[0]}.`, before.slice(1)])
    }
  })

  await t.test('a double click adds, promotes or removes one member', async (t) => {
    const ben = page.getByRole('listitem').filter({ hasText: 'Ben Demo' })
    for (const gap of [0, 'loaded']) {
      await open('/members')
      await fill(page, { 'Email of a new member': 'ben@example.com' })
      await doubleClick(page, button('Add member'), gap)
      t.equal(await said(page), 'Added Ben Demo.')
      await doubleClick(page, ben.getByRole('button', { name: 'Make admin' }), gap)
      t.equal(await said(page), 'Ben Demo is now an admin.')
      await open('/members')
      await doubleClick(page, ben.getByRole('link', { name: 'Remove' }), gap)
      t.equal(await title(page), 'Remove Ben Demo?')
      await doubleClick(page, button('Remove member'), gap)
      t.strictSame([await said(page), await page.locator('.rows li').count()], ['Removed Ben Demo.', 1])
    }
  })

  await t.test('a double click sends the forms for signup, logout and login once', async (t) => {
    const guest = await newPage()
    const posts = []
    guest.on('request', (request) => request.method() === 'POST' && posts.push(new URL(request.url()).pathname))
    await guest.goto(at('localhost', '/signup'))
    const account = { 'Your name': 'Tia', Email: 'tia@example.com', Password: 'a long password' }
    await fill(guest, { 'Workspace name': 'Twice', Address: 'twice', ...account })
    await doubleClick(guest, guest.getByRole('button', { name: 'Create workspace' }), 40)
    t.equal(guest.url(), at('twice.localhost'))
    await doubleClick(guest, guest.getByRole('button', { name: 'Log out' }), 0)
    await guest.goto(at('localhost', '/login'))
    await fill(guest, { Email: 'ben@example.com', Password: DEMO_PASSWORD })
    await doubleClick(guest, guest.getByRole('button', { name: 'Log in' }), 40)
    t.strictSame([guest.url(), posts], [at('acme.localhost'), ['/signup', '/logout', '/login']])
    await guest.close()
  })

  await t.test('with no script, a form that arrives several times acts once, and each repeat says so', async (t) => {
    const ada = await loggedIn(app, 'ada')
    const home = 'localhost/t/initech'
    const _csrf = await ada.token(home)
    async function thrice (send) {
      // Each answer's message is in its cookie, and the jar keeps only the last.
      const cookies = (await Promise.all([send(), send(), send()])).map(({ headers }) => headers['set-cookie'][0])
      const messages = []
      for (const cookie of cookies) {
        ada.jar('localhost').set('flash', /=([^;]*)/.exec(cookie)[1])
        messages.push(flash(await ada.get(home)))
      }
      return messages.sort()
    }
    const post = (path, fields = {}) => thrice(() => ada.submit(home + path, { _csrf, _form: 'one', ...fields }))
    const added = (first) => [first, 'Again was added already.', 'Again was added already.']
    t.strictSame(await post('/customers', { name: 'Again' }), added('Added Again.'))
    t.strictSame(await post('/projects', { name: 'Again' }), added('Added the project Again.'))
    t.strictSame(await post(`${project}/tasks`, { title: 'Again' }), added('Added the task Again.'))
    t.strictSame(
      await post('/members', { email: 'ben@example.com' }),
      ['Added Ben Demo.', 'Ben Demo was added already.', 'Ben Demo was added already.']
    )
    const form = new FormData()
    for (const [name, value] of Object.entries({ _csrf, _form: 'one' })) form.set(name, value)
    form.set('file', new Blob(['text']), 'Again')
    t.strictSame(
      await thrice(() => ada.post(`${home}${project}/attachments`, form)),
      ['Again was uploaded already.', 'Again was uploaded already.', 'Uploaded Again.']
    )
    const other = await ada.submit(`${home}/customers`, { _csrf, _form: 'one', name: 'Other' })
    t.equal(flash(await ada.follow(other)), 'Added Other.', 'the same form with other text is no repeat')
    t.equal(flash(await ada.get(home)), undefined, 'a message shows once')

    for (const [table, name, path, done] of [
      ['tasks', 'title', `${project}/tasks/ID/delete`, 'Deleted the task Again.'],
      ['attachments', 'name', `${project}/attachments/ID/delete`, 'Deleted the file Again.'],
      ['projects', 'name', '/projects/ID/delete', 'Deleted the project Again.'],
      ['customers', 'name', '/customers/ID/remove', 'Removed Again.']
    ]) {
      const rows = await sql`select id from ${sql(table)} where ${sql(name)} = 'Again'`
      t.equal(rows.length, 1)
      const address = path.replace('ID', rows[0].id)
      await ada.submit(`localhost/t/acme${address}`, { _csrf })
      const [first, ...repeats] = await post(address)
      t.equal(first, done, 'another workspace could not delete it')
      for (const repeat of repeats) t.match(repeat, /no longer here, so there was nothing to/)
    }
  })

  await t.test('after Back, a form works again, also one that showed an error', async (t) => {
    const back = async (path) => {
      await page.evaluate('history.back()')
      await page.waitForURL(at('initech.localhost', path), { waitUntil: 'commit' })
    }
    await open('/')
    await send(page, { 'New project': 'Clicks' }, 'Add project')
    t.match(await page.getByRole('alert').innerText(), 'There is already a project')
    await send(page, { 'New project': 'Before Back' }, 'Add project')
    await back('/')
    await send(page, { 'New project': 'After Back' }, 'Add project')
    t.equal(await said(page), 'Added the project After Back.')

    // Chromium decides for itself whether to keep a page in memory, so this is the event that it sends if it did.
    await fill(page, { 'New task': 'Kept' })
    const state = "[document.querySelector('[name=_form]').value, document.querySelectorAll('[aria-busy]').length]"
    await page.evaluate("addEventListener('submit', (event) => event.preventDefault(), { once: true })")
    await button('Add task').click()
    const [id] = await page.evaluate(state)
    await page.evaluate("dispatchEvent(new PageTransitionEvent('pageshow', { persisted: true }))")
    const [newId, busy] = await page.evaluate(state)
    t.strictSame([newId === id, busy], [false, 0])
  })

  await t.test('a task, a file and a project can be deleted, with what is stored for them', async (t) => {
    await open(project)
    const first = { role: 'link', within: page.locator('section.card') }
    await press(page, 'Delete Twice 0', first)
    await press(page, 'Cancel', { role: 'link' })
    await press(page, 'Delete Twice 40', first)
    t.equal(await title(page), 'Delete the task Twice 40?')
    await doubleClick(page, button('Delete task'), 'loaded')
    t.strictSame(await like('tasks', 'title', 'Twice'), ['Twice 0', 'Twice 400', 'Twice loaded'])

    await press(page, 'Delete Twice 40', { role: 'link', within: page.locator('aside') })
    await doubleClick(page, button('Delete file'), 'loaded')
    t.strictSame([await said(page), await storedFiles()], ['Deleted the file Twice 40.', GAPS.length - 1])

    await press(page, 'Delete project', { role: 'link' })
    t.equal(await title(page), 'Delete the project Clicks?')
    await doubleClick(page, button('Delete project'), 'loaded')
    t.strictSame([await said(page), await storedFiles()], ['Deleted the project Clicks.', 0])
    t.strictSame([await like('tasks', 'title', 'Twice'), await column('attachments', 'name')], [[], []])
    t.equal(await page.getByRole('link', { name: 'Clicks' }).count(), 0)
    await look(t, page, 'deleted')
  })

  await t.test('someone who removes themselves is told so', async (t) => {
    await sql`update memberships set role = 'admin' where workspace_id = 'initech'`
    const ben = await logIn('ben', at('initech.localhost', '/members'))
    await press(ben, 'Remove', { role: 'link', within: ben.getByRole('listitem').filter({ hasText: 'Ben Demo' }) })
    await press(ben, 'Remove member')
    t.equal(await title(ben), 'You have left this workspace')
    await ben.close()
  })
  await page.close()
}
