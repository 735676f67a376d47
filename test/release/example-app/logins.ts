import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import postgres from 'postgres'
import { hasFields } from '../../helpers/fields.js'
import { all, DEMO_PASSWORD, heading, loggedIn, problem, visitor } from './visitor.js'

const NO_ACCESS = '403 You do not have access'
const STALE = '403 This form has expired'

/** Who gets in. It shares the first start of example-app.test.ts, and follows testWorkspaces. */
export async function testLogins (t, app) {
  const [ada, ben, operator] = [visitor(app), visitor(app), visitor(app)]
  const idOf = async (name) =>
    new RegExp(`${name}@example.com[^]*?members/([\\w-]+)/role`).exec(
      (await ada.get('localhost/t/acme/members')).body
    )[1]

  await t.test('login leads to the picker, to the only workspace, or to the console', async (t) => {
    t.strictSame(all(await ada.logIn('ada'), /href="\/open\/([\w-]+)"/g), ['acme', 'globex', 'hooli', 'initech'])
    hasFields(t, await ben.logIn('ben'), { statusCode: 200, url: 'acme.localhost/' })
    t.equal(heading(await operator.logIn('operator')), '200 Console')
    t.equal((await ada.get('localhost/open/globex')).url, 'portal.globex-corp.localhost/')
  })

  await t.test('a login ends on the page that was asked for, if that is a local one', async (t) => {
    const hidden = ({ body }) =>
      Object.fromEntries(
        [...body.matchAll(/type="hidden" name="(\w+)" value="(.*?)"/g)].map(([, name, value]) => [name, value])
      )
    const guest = visitor(app)
    const retry = await guest.submit('localhost/login', {
      ...hidden(await guest.get('acme.localhost/members?page=2')),
      email: 'no address'
    })
    let response = await guest.submit('localhost/login', {
      ...hidden(retry),
      email: 'ada@example.com',
      password: DEMO_PASSWORD
    })
    for (let hops = 0; hops < 2; hops++) response = await guest.send(response.next)
    t.equal(response.headers.location, '/members?page=2')
    t.equal((await guest.get('initech.localhost/customers')).url, 'initech.localhost/customers')
    t.equal((await guest.get((await visitor(app).send('localhost/t/acme/reports')).next)).url, 'acme.localhost/reports')

    for (const to of [
      '//globex.localhost',
      'http://globex.localhost/',
      '/\\globex.localhost',
      '/a/../..//b',
      '/members\n',
      '/_tenancy/handoff',
      '/a'.repeat(2000)
    ]) {
      hasFields(t, await guest.get(`localhost/open/acme?${new URLSearchParams({ to })}`), {
        statusCode: 200,
        url: /^acme.localhost\/$/
      })
    }
    t.equal(heading(await guest.get('localhost/open/acme?to=/members&to=/reports')), '200 Projects')
    const link = (await guest.send('localhost/open/acme')).next
    for (const use of ['a login link', 'a used one']) t.equal(heading(await guest.get(link)), '200 Projects', use)
  })

  await t.test('a new login ends the one that the browser had, on every host', async (t) => {
    const shared = await loggedIn(app, 'ada')
    t.equal(heading(await shared.get('initech.localhost')), '200 Projects')
    await shared.logIn('ben')
    await shared.submit('localhost/logout')
    t.equal(heading(await shared.get('initech.localhost')), '200 Log in')
  })

  await t.test('a wrong password and an unknown address get the same answer', async (t) => {
    for (const name of ['ada', 'nobody']) {
      t.equal(problem(await visitor(app).logIn(name, 'wrong')), '401 password: The email or the password is wrong')
    }
  })

  await t.test('with no login, no page of a workspace is served', async (t) => {
    for (const home of ['acme.localhost', 'localhost/t/acme']) {
      for (const path of ['', 'customers', 'members', 'reports', 'settings', 'export']) {
        t.equal(heading(await visitor(app).get(`${home}/${path}`)), '200 Log in')
        t.equal((await visitor(app).send(`${home}/${path}`, { headers: { accept: '*/*' } })).statusCode, 401)
      }
    }
    for (const address of ['initech.localhost', 'localhost/t/initech', 'localhost/t/initech/reports']) {
      t.equal(heading(await ben.get(address)), NO_ACCESS)
    }
  })

  await t.test('cookies are host-only and signed, and good for one tenant even where the user belongs to both', async (t) => {
    await ada.get('acme.localhost')
    for (const line of ada.setCookies) t.match(line, /^[^;]+; Path=\/; HttpOnly; SameSite=Lax$/)
    const sent = async (cookie, address) =>
      (await visitor(app).send(address, { headers: { cookie: `login=${cookie}` } })).statusCode
    const [atAcme, central] = [ada.jar('acme.localhost').get('login'), ada.jar('localhost').get('login')]
    t.equal(await sent(atAcme, 'acme.localhost'), 200)
    t.equal(await sent(atAcme, 'initech.localhost'), 403)
    t.equal(await sent(central, 'initech.localhost'), 403)
    for (const path of ['workspaces', 'open/initech', 't/initech']) {
      t.match(
        (await visitor(app).send(`localhost/${path}`, { headers: { cookie: `login=${atAcme}` } })).next,
        /\/login|\/open\/initech/
      )
    }
    t.equal(await sent(atAcme.replace('acme', 'initech'), 'initech.localhost'), 302, 'an edited cookie is no login')
  })

  await t.test("every form is refused with no CSRF token, or with another host's or another user's", async (t) => {
    const [project] = all(await ada.get('acme.localhost'), /class="project" href="([^"]+)"/g)
    const id = await idOf('ben')
    const paths = [
      'projects',
      'export',
      'customers',
      'members',
      `members/${id}/role`,
      `members/${id}/remove`,
      'settings',
      'settings/domain',
      'settings/domain/a.example/check',
      'settings/domain/a.example/remove',
      'logout',
      'stop-impersonating'
    ]
    const others = [await ada.token('initech.localhost'), await ben.token('acme.localhost')]
    for (const _csrf of ['', ...others]) {
      for (const address of [...paths.map((path) => `acme.localhost/${path}`), `${project}/tasks`]) {
        t.equal(heading(await ada.submit(address, { _csrf })), STALE)
      }
      t.equal(heading(await ada.upload('acme.localhost/settings/logo', 'logo', 'forged', { csrf: _csrf })), STALE)
      t.equal(heading(await ada.upload(`${project}/attachments`, 'file', 'forged', { csrf: _csrf })), STALE)
    }
    for (const path of ['login', 'signup', 'join', 'logout', 'console/acme/suspend', 'console/acme/impersonate']) {
      t.equal(heading(await operator.submit(`localhost/${path}`, { _csrf: '' })), STALE)
    }
    const planted = {
      cookie: `login=${ada.jar('acme.localhost').get('login')}; csrf=${ben.jar('acme.localhost').get('csrf')}`,
      'content-type': 'application/x-www-form-urlencoded'
    }
    const forged = await visitor(app).send('acme.localhost/projects', {
      method: 'POST',
      headers: planted,
      body: `name=Forged&_csrf=${others[1]}`
    })
    t.equal(heading(forged), STALE, 'even with the CSRF cookie that goes with it')
  })

  await t.test('a member works on projects, but cannot manage members or settings', async (t) => {
    const id = await idOf('ben')
    for (const home of ['acme.localhost', 'localhost/t/acme']) {
      t.equal((await ben.submit(`${home}/customers`, { name: 'Of Ben' })).statusCode, 303)
      t.equal(heading(await ben.get(`${home}/settings`)), NO_ACCESS)
      for (const path of [
        'members',
        `members/${id}/role`,
        `members/${id}/remove`,
        'settings',
        'settings/logo',
        'settings/domain',
        'settings/domain/a.example/check',
        'settings/domain/a.example/remove'
      ]) {
        t.equal(heading(await ben.submit(`${home}/${path}`, { role: 'admin' })), NO_ACCESS)
      }
    }
  })

  await t.test('someone who joins gets in once added, and is out as soon as removed', async (t) => {
    const dan = visitor(app)
    t.match(problem(await ada.submit('acme.localhost/members', { email: 'dan@example.com' })), '400 email: No account')
    t.equal(
      heading(
        await dan.follow(
          await dan.submit('localhost/join', {
            userName: 'Dan',
            email: 'dan@example.com',
            password: 'a long password'
          })
        )
      ),
      '200 Your workspaces'
    )
    t.equal(heading(await dan.get('acme.localhost')), NO_ACCESS)
    await ada.submit('acme.localhost/members', { email: 'dan@example.com' })
    t.equal(heading(await dan.get('acme.localhost')), '200 Projects')
    t.match(
      problem(await ada.submit('acme.localhost/members', { email: 'dan@example.com', role: 'admin' })),
      '409 email: '
    )

    const id = await idOf('dan')
    await ada.submit(`initech.localhost/members/${id}/remove`)
    t.equal(
      heading(await dan.get('acme.localhost')),
      '200 Projects',
      "another workspace's admin pages do not reach him"
    )
    await ada.submit(`acme.localhost/members/${id}/remove`)
    t.equal(heading(await dan.get('acme.localhost')), NO_ACCESS)
  })

  await t.test('the last admin stays, even when two step down at once', async (t) => {
    const ids = [await idOf('ada'), await idOf('ben')]
    for (const action of ['role', 'remove']) {
      t.match(
        problem(await ada.submit(`acme.localhost/members/${ids[0]}/${action}`, { role: 'member' })),
        '409 A workspace needs an admin'
      )
    }

    await ada.submit(`acme.localhost/members/${ids[1]}/role`, { role: 'admin' })
    const tokens = [await ada.token('acme.localhost'), await ben.token('acme.localhost')]
    const answers = await Promise.all(
      [ada, ben].map((user, n) =>
        user.submit(`acme.localhost/members/${ids[n]}/role`, { _csrf: tokens[n], role: 'member' })
      )
    )
    t.strictSame(answers.map(({ statusCode }) => statusCode).sort(), [303, 409])
    await ben.submit(`acme.localhost/members/${ids[0]}/role`, { role: 'admin' })
  })

  await t.test('the console', async (t) => {
    await t.test('is for operators alone', async (t) => {
      for (const path of ['console', 'console/budget']) {
        t.equal(heading(await visitor(app).get(`localhost/${path}`)), '200 Log in')
        t.equal(heading(await ada.get(`localhost/${path}`)), NO_ACCESS)
      }
      for (const action of ['suspend', 'maintenance', 'activate', 'impersonate']) {
        t.equal(heading(await ada.submit(`localhost/console/initech/${action}`)), NO_ACCESS)
      }
    })

    await t.test("shows each tenant's status, isolation and migration level, and the connection budget", async (t) => {
      const { body } = await operator.get('localhost/console')
      const text = body.replace(/<[^>]+>/g, ' ').replace(/\s+/g, ' ')
      for (const [slug, mode] of Object.entries({ acme: 'database', globex: 'schema', initech: 'row', hooli: 'row' })) {
        t.match(text, new RegExp(`${slug} · \\w+ active ${mode} 0004_movable_keys`))
      }
      t.notMatch(body, '<i>')
      const { max, inUse, idle, waiting } = JSON.parse((await operator.get('localhost/console/budget')).body)
      t.strictSame([[max, inUse, idle].map(Number.isInteger), waiting], [[true, true, true], 0])
      t.equal((await operator.submit('localhost/console/nobody/suspend')).statusCode, 404)
    })

    await t.test('suspends a tenant or starts its maintenance, and each has a page', async (t) => {
      for (const [action, page] of [
        ['suspend', '403 This workspace is suspended'],
        ['activate', '200 Projects'],
        ['maintenance', '503 This workspace will be back soon'],
        ['activate', '200 Projects']
      ]) {
        await operator.submit(`localhost/console/initech/${action}`)
        for (const address of ['initech.localhost', 'localhost/t/initech', 'localhost/open/initech']) {
          t.equal(heading(await ada.get(address)), page)
        }
        if (action === 'maintenance') {
          hasFields(t, await ada.get('initech.localhost'), {
            headers: { 'retry-after': '300' }, body: /some maintenance/
          })
        }
        t.equal(heading(await ada.get('acme.localhost')), '200 Projects')
      }
    })

    await t.test('impersonates in one workspace only, under a banner, and logs it', async (t) => {
      t.equal(heading(await operator.get('initech.localhost')), NO_ACCESS)
      const page = await operator.follow(await operator.submit('localhost/console/initech/impersonate'))
      hasFields(t, page, { url: 'initech.localhost/', body: /acting as <strong>Ada Demo/ })
      t.match(app.output, /"tenantId":"initech".*"msg":"impersonation"/)
      t.equal(heading(await operator.get('acme.localhost')), NO_ACCESS)
      const stopped = await operator.submit('initech.localhost/stop-impersonating')
      t.equal(heading(await operator.follow(stopped)), '200 Console')
      t.equal(heading(await operator.get('initech.localhost')), NO_ACCESS)
    })

    await t.test('ends an impersonation when its author stops being an operator', async (t) => {
      const sql = postgres(readFileSync(join(app.env.DATA_DIR, 'database-url'), 'utf8'), { max: 1 })
      t.teardown(() => sql.end())
      t.equal(
        heading(await operator.follow(await operator.submit('localhost/console/initech/impersonate'))),
        '200 Projects'
      )
      await sql`update users set is_operator = false where email = 'operator@example.com'`
      t.equal(heading(await operator.get('initech.localhost')), NO_ACCESS)
      await sql`update users set is_operator = true where email = 'operator@example.com'`
    })
  })

  await t.test('logging out on one host ends the login on all, copies of the cookie included', async (t) => {
    const cookie = `login=${ada.jar('acme.localhost').get('login')}`
    await ada.submit('acme.localhost/logout')
    for (const address of ['acme.localhost', 'initech.localhost', 'localhost/workspaces']) {
      t.equal(heading(await ada.get(address)), '200 Log in')
    }
    t.equal((await visitor(app).send('acme.localhost', { headers: { cookie } })).statusCode, 302)
  })

  await t.test('too many tries at a form that takes a password are refused', async (t) => {
    const guest = visitor(app)
    const _csrf = await guest.token('localhost')
    let last
    for (let tries = 0; tries < 21; tries++) last = await guest.submit('localhost/join', { _csrf })
    t.equal(last.statusCode, 429)
  })
}
