import { readFile } from 'node:fs/promises'
import t from 'tap'
import { look, press, program, send, startWithBrowser, title, visit } from './tabs.js'

const logoIn = (colour) =>
  '<svg xmlns="http://www.w3.org/2000/svg" width="32" height="32"><circle cx="16" cy="16" r="11" fill="none" ' +
  `stroke="${colour}" stroke-width="8"/></svg>`

await t.test('in a real browser', { skip: program.skip }, async (t) => {
  const { at, newPage, logIn, finish } = await startWithBrowser(t)
  const red = { slug: 'red', name: 'Red Team', colour: '#b91c1c', page: await newPage() }
  const blue = { slug: 'blue', name: 'Blue Team', colour: '#1d4ed8', page: await newPage() }

  await t.test('two people sign up, and each lands logged in on their subdomain', async (t) => {
    for (const { page, slug, name } of [red, blue]) {
      await page.goto(at('localhost'))
      await look(t, page, 'landing')
      await press(page, 'Create a workspace', { role: 'link' })
      const password = `the ${slug} password`
      await send(
        page,
        {
          'Workspace name': name,
          Address: 'acme',
          'Your name': `Demo ${slug}`,
          Email: `${slug}@example.com`,
          Password: password
        },
        'Create workspace'
      )
      t.match(await page.locator('.field', { hasText: 'Address' }).getByRole('alert').innerText(), 'is taken')
      t.equal(await page.getByLabel('Workspace name').inputValue(), name)
      await look(t, page, 'signup')
      await send(page, { Address: slug, Password: password }, 'Create workspace')
      t.strictSame([page.url(), await title(page)], [at(`${slug}.localhost`), 'Projects'])
    }
  })

  await t.test('each works in their own: a logo, a colour, a project, tasks and a file', async (t) => {
    for (const team of [red, blue]) {
      const { page, slug, colour } = team
      await press(page, 'Settings', { role: 'link' })
      await send(
        page,
        { Logo: { name: 'logo.svg', mimeType: 'image/svg+xml', buffer: Buffer.from(logoIn(colour)) } },
        'Upload logo'
      )
      await send(page, { Colour: colour }, 'Save')
      t.equal(await page.locator('.brand img').evaluate((image) => image.naturalWidth), 32)
      t.equal(await page.locator('html').getAttribute('style'), `--brand: ${colour}`)
      await look(t, page, 'settings')

      await press(page, 'Projects', { role: 'link' })
      await send(page, { 'New project': `Plan of ${slug}` }, 'Add project')
      for (const task of [`Task of ${slug}`, '<img src=x onerror=alert(1)>']) {
        await send(page, { 'New task': task }, 'Add task')
      }
      await press(page, `Task of ${slug}`)
      t.strictSame(await page.getByRole('button', { pressed: true }).allInnerTexts(), [`Task of ${slug}`])
      t.equal(await page.locator('main img').count(), 0)
      await send(
        page,
        { 'Attach a file': { name: 'notes.html', mimeType: 'text/html', buffer: Buffer.from(`Secret of ${slug}`) } },
        'Upload'
      )
      await look(t, page, 'project')

      const [download] = await Promise.all([
        page.waitForEvent('download'),
        page.getByRole('link', { name: 'notes.html', exact: true }).click()
      ])
      t.strictSame(
        [download.suggestedFilename(), await readFile(await download.path(), 'utf8')],
        ['notes.html', `Secret of ${slug}`]
      )
      Object.assign(team, { project: new URL(page.url()).pathname, file: new URL(download.url()).pathname })
    }
  })

  await t.test("neither reaches the other's data, files or login", async (t) => {
    for (const [mine, theirs] of [[red, blue], [blue, red]]) {
      const { page } = mine
      const [myHost, theirHost] = [`${mine.slug}.localhost`, `${theirs.slug}.localhost`]
      await page.goto(at(myHost))
      t.strictSame(await page.locator('.project').allInnerTexts(), ['Getting started', `Plan of ${mine.slug}`])
      t.match(
        await page.evaluate("fetch(document.querySelector('.brand img').src).then((response) => response.text())"),
        mine.colour
      )
      t.equal(await page.evaluate('document.cookie'), '', 'scripts see no cookie')

      for (const path of [theirs.project, theirs.file]) {
        t.equal(await visit(page, at(myHost, path)), '404 There is no such project')
        t.equal(await visit(page, at('localhost', `/t/${theirs.slug}${path}`)), '403 You do not have access')
        t.equal(await visit(page, at(theirHost, path)), '403 You do not have access')
      }
      t.equal(
        await visit(page, at(myHost, theirs.file.replace(theirs.project, mine.project))),
        '404 There is no such page'
      )

      const logins = (await page.context().cookies()).filter(({ name }) => name === 'login')
      t.strictSame(
        logins.map(({ domain }) => domain).sort(),
        [myHost, 'localhost'].sort(),
        'no cookie is for a whole domain'
      )
      for (const cookie of logins) {
        await page.context().addCookies([{ ...cookie, domain: theirHost }])
        t.equal(
          await visit(page, at(theirHost, theirs.file)),
          '403 You do not have access',
          `the cookie of ${cookie.domain} is refused there`
        )
      }
      await look(t, page, 'forbidden')
    }
  })

  await t.test("a form on a sibling's subdomain cannot post with the user's login", async (t) => {
    const { page } = red
    // To a browser, each name under .localhost is a site of its own. This host stands to red as a sibling does under
    // example.com.
    await page.goto(at('sibling.red.localhost'))
    await page.setContent(
      `<form method="post" action="${at('red.localhost', '/projects')}"><input name="name" ` +
        'value="Forged"><button>Send</button></form>'
    )
    await press(page, 'Send')
    t.equal(await title(page), 'This form has expired')
    await page.goto(at('red.localhost'))
    t.strictSame(await page.locator('.project').allInnerTexts(), ['Getting started', 'Plan of red'])
  })

  await t.test('a custom domain lands logged in, and the free plan gets no reports', async (t) => {
    const { page } = blue
    await page.goto(at('blue.localhost', '/settings'))
    await send(page, { 'Custom domain': 'app.blue-team.localhost' }, 'Add domain')
    await page.goto(at('localhost', '/open/blue'))
    t.strictSame([page.url(), await title(page)], [at('app.blue-team.localhost'), 'Projects'])
    await press(page, 'Reports', { role: 'link' })
    t.equal(await title(page), 'Reports need the pro plan')
    await look(t, page, 'upgrade')
    await press(page, 'Log out')
    t.equal(await visit(page, at('blue.localhost')), '200 Log in')
    await look(t, page, 'login')
  })

  await t.test('someone with several workspaces picks one', async (t) => {
    const page = await logIn('ada')
    t.strictSame(await page.locator('.rows a').allInnerTexts(), ['Acme', 'Globex', 'Initech'])
    await look(t, page, 'picker')
    await press(page, 'Acme', { role: 'link' })
    await look(t, page, 'workspace')
    for (const tab of ['Reports', 'Members']) {
      await press(page, tab, { role: 'link' })
      t.equal(await title(page), tab)
      await look(t, page, tab.toLowerCase())
    }
  })

  await t.test("a login returns to the workspace that asked for it, and a branch has its owner's templates and customers", async (t) => {
    const page = await logIn('cleo', at('bakery.localhost'))
    t.equal(await title(page), 'In the oven at Demo Bakery')
    await look(t, page, 'site')
    await press(page, 'Bakery North', { role: 'link' })
    t.equal(await title(page), 'In the oven at Bakery North')
    await press(page, 'Customers', { role: 'link' })
    t.equal(await page.locator('.customer').count(), 3)
    await look(t, page, 'customers')
  })

  await t.test('an operator suspends, starts maintenance and impersonates', async (t) => {
    const page = await logIn('operator')
    const row = (name) => ({ within: page.getByRole('row', { name }) })
    await press(page, 'Suspend', { ...row('Red Team'), role: 'link' })
    await press(page, 'Suspend workspace')
    await press(page, 'Maintenance', { ...row('Initech'), role: 'link' })
    await press(page, 'Start maintenance')
    await page.reload()
    await look(t, page, 'console')
    await page.locator('[data-budget=max]').evaluate((figure) => { figure.textContent = 'stale' })
    await t.resolves(
      page.locator('[data-budget=max]', { hasText: /^\d+$/ }).waitFor(),
      'the budget refreshes by itself'
    )

    for (const [name, host, answer] of [
      ['suspended', 'red.localhost', '403 This workspace is suspended'],
      ['maintenance', 'initech.localhost', '503 This workspace will be back soon'],
      ['unknown', 'nobody.localhost', '404 There is no workspace here']
    ]) {
      t.equal(await visit(red.page, at(host)), answer)
      await look(t, red.page, name)
    }

    await press(page, 'Impersonate', row('Globex'))
    t.equal(page.url(), at('portal.globex-corp.localhost'))
    t.match(await page.locator('.banner').innerText(), 'acting as Ada Demo')
    await look(t, page, 'impersonation')
    await press(page, 'Stop impersonating')
    t.equal(await title(page), 'Console')
  })

  await finish()
})
