import { hasFields } from '../../helpers/fields.js'
import { all, heading, loggedIn, problem, visitor } from './visitor.js'

const HOSTS = {
  acme: 'acme.localhost',
  globex: 'portal.globex-corp.localhost',
  initech: 'initech.localhost',
  hooli: 'hooli.localhost'
}
const homesOf = (slug) => [HOSTS[slug], `localhost/t/${slug}`]

export const svgOf = (text) => `<svg xmlns="http://www.w3.org/2000/svg"><title>${text}</title></svg>`

/** What members do in workspaces. It shares the first start of example-app.test.ts, since a start takes seconds. */
export async function testWorkspaces (t, app) {
  // A member of all four, so that it is the data's isolation that refuses her, and not the guards.
  const ada = await loggedIn(app, 'ada')
  for (const slug of ['acme', 'globex', 'initech']) await ada.get(HOSTS[slug])

  await t.test('an unknown tenant gets a friendly page that links to signup', async (t) => {
    for (const address of ['nobody.localhost', 'nobody.example', 'localhost/t/nobody', 'localhost/open/nobody']) {
      const page = await visitor(app).get(address)
      t.equal(heading(page), '404 There is no workspace here')
      t.match(page.body, `href="http://localhost:${app.port}/signup">Create a workspace</a>`)
    }
    t.equal((await visitor(app).get('nobody.localhost/style.css')).statusCode, 200)
  })

  await t.test("a tenant's host serves neither the central pages nor another tenant's path", async (t) => {
    for (const path of ['signup', 'console', 'nothing']) {
      t.equal(heading(await ada.get(`acme.localhost/${path}`)), '404 There is no such page')
    }
    t.equal(heading(await ada.get('acme.localhost/t/globex')), '403 You do not have access')
  })

  await t.test('only the pro plan opens the reports', async (t) => {
    for (const home of homesOf('acme')) t.equal(heading(await ada.get(`${home}/reports`)), '200 Reports')
    for (const home of homesOf('globex')) {
      t.equal(heading(await ada.get(`${home}/reports`)), '403 Reports need the pro plan')
    }
  })

  await t.test('signup leads to the new workspace, whose name is escaped wherever it shows', async (t) => {
    const landed = await ada.follow(
      await ada.submit('localhost/signup', { name: '<i>Hooli</i>', slug: ' Hooli ', plan: 'pro' })
    )
    hasFields(t, landed, { statusCode: 200, url: 'hooli.localhost/' })
    for (const address of [
      'hooli.localhost',
      'hooli.localhost/reports',
      'hooli.localhost/settings',
      'localhost/workspaces'
    ]) {
      const { body } = await ada.get(address)
      t.match(body, '&lt;i&gt;Hooli')
      t.notMatch(body, '<i>')
    }
  })

  await t.test('a refused signup shows the reason beside its field, keeps what was typed, and leaves no account', async (t) => {
    const guest = visitor(app)
    const good = {
      name: 'Mine',
      slug: 'mine',
      plan: 'pro',
      userName: 'Mia',
      email: 'mia@example.com',
      password: 'a long password'
    }
    for (const [change, reason] of [
      [{ slug: 'acme' }, /^409 slug: .*is taken/],
      [{ slug: 'admin' }, /^400 slug: .*is reserved/],
      [{ slug: 'www' }, /^400 slug: .*is reserved/],
      [{ slug: 'xn--a' }, /^400 slug: .*is reserved/],
      [{ slug: '' }, /^400 slug: .*letters, digits/],
      [{ name: ' ' }, /^400 name: .*1 to 60/],
      [{ name: 'x'.repeat(61) }, /^400 name: .*1 to 60/],
      [{ email: 'mia' }, /^400 email: /],
      [{ email: 'Ada@example.com' }, /^409 email: .*has an account/],
      [{ password: 'tiny' }, /^400 password: /]
    ]) {
      const form = { ...good, ...change }
      const page = await guest.submit('localhost/signup', form)
      t.match(problem(page), reason)
      for (const name of ['name', 'slug', 'userName', 'email']) {
        t.match(page.body, `name="${name}" value="${form[name]}"`)
      }
      t.match(page.body, 'value="pro" selected')
      t.notMatch(page.body, form.password)
    }
    t.notMatch((await guest.submit('localhost/signup', { name: '"><script>', slug: '"><script>' })).body, '<script>')
    t.equal((await guest.get('mine.localhost')).statusCode, 404)
    t.equal((await guest.logIn('mia', good.password)).statusCode, 401)
  })

  await t.test('each sample is in a mode of its own, and a signup shares tables with one of them', async (t) => {
    for (const [slug, mode] of Object.entries({ acme: 'database', globex: 'schema', initech: 'row', hooli: 'row' })) {
      t.match((await ada.get(`${HOSTS[slug]}/settings`)).body, `<strong>${mode}</strong> isolation`)
    }
  })

  await t.test('projects, tasks and attachments', async (t) => {
    const slugs = Object.keys(HOSTS)
    const made = {}

    await t.test('each tenant lists its own from its cache, escaped, by host and by path', async (t) => {
      for (const slug of slugs) {
        const page = (await ada.submit(`${HOSTS[slug]}/projects`, { name: `<b>${slug}` })).next
        const path = new URL(page).pathname
        for (const title of [`<i>${slug}`, 'Second']) await ada.submit(`localhost/t/${slug}${path}/tasks`, { title })
        await ada.upload(`${page}/attachments`, 'file', `<p>of ${slug}`, { type: 'text/html', name: "<b>it's é.html" })
        made[slug] = {
          page,
          path,
          tasks: await ada.tasks(page),
          file: all(await ada.get(page), /attachments\/([\w-]+)"/g)[0]
        }
      }
      for (const slug of slugs) {
        for (const home of homesOf(slug)) {
          t.strictSame((await ada.projects(home)).filter((name) => name.startsWith('&lt;')), [`&lt;b&gt;${slug}`])
        }
        t.strictSame(made[slug].tasks.map(({ title }) => title), [`&lt;i&gt;${slug}`, 'Second'])
        t.notMatch((await ada.get(made[slug].page)).body, /<b>|<i>/)
      }
    })

    await t.test("another tenant's id in a URL reaches nothing", async (t) => {
      for (const [owner, { page, path, tasks, file }] of Object.entries(made)) {
        for (const slug of slugs.filter((slug) => slug !== owner)) {
          for (const home of homesOf(slug)) {
            const _csrf = await ada.token(home)
            t.strictSame(
              [
                await ada.get(home + path),
                await ada.submit(`${home}${path}/tasks`, { _csrf, title: 'Stray' }),
                await ada.get(`${home}${path}/attachments/${file}`),
                await ada.submit(`${home}${made[slug].path}/tasks/${tasks[0].id}`, { _csrf, done: 'true' }),
                await ada.get(`${home}${made[slug].path}/attachments/${file}`)
              ].map(heading),
              [...Array(3).fill('404 There is no such project'), ...Array(2).fill('404 There is no such page')],
              `${owner}'s ids at ${home}`
            )
          }
        }
        t.strictSame(await ada.tasks(page), tasks)
      }
    })

    await t.test('ticking off one task leaves the other open, and shows in the cached summary', async (t) => {
      for (const [slug, { page, tasks: [first, second] }] of Object.entries(made)) {
        const ticked = await ada.submit(`${page}/tasks/${first.id}`, { done: 'true' })
        t.equal(ticked.next, `${page}#task-${first.id}`)
        t.strictSame(await ada.tasks(page), [{ ...first, done: true }, second])
        t.match((await ada.get(HOSTS[slug])).body, `${slug}</a><small>1 of 2 done`)
      }
    })

    await t.test('an attachment is a download, for members only', async (t) => {
      const cleo = await loggedIn(app, 'cleo')
      for (const [slug, { page, file }] of Object.entries(made)) {
        hasFields(t, await ada.get(`${page}/attachments/${file}`), {
          body: `<p>of ${slug}`,
          headers: {
            'content-type': 'application/octet-stream',
            'content-disposition': "attachment; filename*=UTF-8''%3Cb%3Eit%27s%20%C3%A9.html"
          }
        })
        t.equal(heading(await visitor(app).get(`${page}/attachments/${file}`)), '200 Log in')
        t.equal(heading(await cleo.get(`${page}/attachments/${file}`)), '403 You do not have access')
        t.equal((await ada.get(`${HOSTS[slug]}/tenant-assets/attachments/${file}`)).statusCode, 404)
      }
    })

    await t.test('bad input is refused', async (t) => {
      const { page, path } = made.initech
      t.equal(
        problem(await ada.submit('initech.localhost/projects', { name: '<b>initech' })),
        '409 name: There is already a project called &lt;b&gt;initech'
      )
      for (const line of [' ', 'x'.repeat(61), 'a\0b']) {
        t.match(problem(await ada.submit('initech.localhost/projects', { name: line })), '400 name: Use one line')
        t.match(problem(await ada.submit(`${page}/tasks`, { title: line })), '400 title: Use one line')
      }
      for (const id of ['1', `urn:uuid:${path.split('/').at(-1)}`, '%00']) {
        t.equal((await ada.get(`initech.localhost/projects/${id}`)).statusCode, 404)
        t.equal((await ada.submit(`${page}/tasks/${id}`)).statusCode, 404)
      }
      t.match(
        problem(await ada.upload(`${page}/attachments`, 'file', 'x'.repeat(3_000_000))),
        '413 file: A file may be at most 2 MB'
      )
      t.match(problem(await ada.submit(`${page}/attachments`, { file: 'text' })), '400 file: Choose a file')
      t.equal(all(await ada.get(page), /attachments\/([\w-]+)"/g).length, 1)
    })
  })

  await t.test("one tenant never sees another's logo", async (t) => {
    t.equal((await ada.upload('acme.localhost/settings/logo', 'logo', svgOf('acme'))).statusCode, 303)
    t.equal(await ada.logoUrl(HOSTS.globex), undefined)
    for (const home of homesOf('acme')) {
      const elsewhere = await ada.get(`globex.localhost${new URL(await ada.logoUrl(home)).pathname}`)
      t.ok([403, 404].includes(elsewhere.statusCode))
    }
    t.equal(
      (await ada.upload('localhost/t/globex/settings/logo', 'logo', svgOf('globex'))).next,
      `http://localhost:${app.port}/t/globex/settings`
    )
    for (const slug of ['acme', 'globex']) {
      for (const home of homesOf(slug)) t.equal(await ada.logo(home), svgOf(slug))
    }
  })

  await t.test('a logo that is too large, or no image, is refused and the old one stays', async (t) => {
    const address = 'acme.localhost/settings/logo'
    t.equal(problem(await ada.upload(address, 'logo', 'x'.repeat(500_001))), '413 logo: A logo may be at most 500 kB')
    t.match(problem(await ada.upload(address, 'logo', '<p>', { type: 'text/html' })), '400 logo: Choose a PNG')
    t.equal(
      (
        await ada.send(address, {
          method: 'POST',
          headers: { 'content-type': 'multipart/form-data; boundary=x' },
          body: 'x'
        })
      ).statusCode,
      400
    )
    t.equal(await ada.logo('acme.localhost'), svgOf('acme'))
  })

  await t.test('a colour is six hex digits and nothing else', async (t) => {
    for (const colour of ['red', '#123456; display: none', '#123456\n']) {
      t.match(problem(await ada.submit('initech.localhost/settings', { name: 'Initech', colour })), '400 colour: ')
    }
    t.match(
      (await ada.follow(await ada.submit('initech.localhost/settings', { name: 'Initech', colour: '#123456' }))).body,
      'style="--brand: #123456"'
    )
  })

  await t.test('a custom domain lands logged in, unless it is unproven or taken', async (t) => {
    const claim = (domain) => ada.submit('hooli.localhost/settings/domain', { domain })
    const open = async () => await ada.follow(await ada.get('localhost/open/hooli'))
    for (const domain of ['', 'localhost', 'https://bank.example/.localhost']) {
      t.match(problem(await claim(domain)), '400 domain: Use a domain of your own')
    }
    for (const domain of [HOSTS.globex, 'acme.localhost']) t.match(problem(await claim(domain)), '409 domain: ')
    await claim('bank.example')
    hasFields(t, await open(), { statusCode: 200, url: 'hooli.localhost/' })
    await claim('App.Hooli-Inc.localhost')
    hasFields(t, await open(), { statusCode: 200, url: 'app.hooli-inc.localhost/' })
    await ada.submit('hooli.localhost/settings/domain/app.hooli-inc.localhost/remove')
    hasFields(t, await open(), { statusCode: 200, url: 'hooli.localhost/' })
    t.equal((await ada.get('app.hooli-inc.localhost')).statusCode, 404)
  })

  await t.test("an owner and its two branches share customers and the owner's templates, and no one else does", async (t) => {
    const cleo = await loggedIn(app, 'cleo')
    const family = ['bakery.localhost', 'bakery-north.localhost', 'bakery-south.localhost']
    for (const home of family) await cleo.get(home)
    await cleo.submit('bakery-north.localhost/customers', { name: 'Corner Café' })
    await cleo.submit('bakery-north.localhost/projects', { name: 'North only' })
    for (const home of family) {
      t.strictSame(await cleo.customers(home), [
        'Corner Café',
        ...['Bakery North', 'Bakery South', 'Demo Bakery'].map((name) => `First customer of ${name}`)
      ])
      t.equal((await cleo.projects(home)).includes('North only'), home === family[1])
      t.match(heading(await cleo.get(home)), '200 In the oven at')
    }
    t.strictSame(await ada.customers('initech.localhost'), ['First customer of Initech'])
    t.equal(heading(await ada.get('initech.localhost')), '200 Projects')

    const [remove] = all(await cleo.get('bakery-north.localhost/customers'), /(\/customers\/[\w-]+\/remove)/g)
    t.equal(
      (await cleo.submit(`bakery-south.localhost${remove}`)).statusCode,
      404,
      "a branch cannot remove its sibling's"
    )
    t.equal((await cleo.submit(`bakery-north.localhost${remove}`)).statusCode, 303)
  })
}
