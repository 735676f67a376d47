import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import ejs from 'ejs'
import { Eta } from 'eta'
import handlebars from 'handlebars'
import { Liquid } from 'liquidjs'
import nunjucks from 'nunjucks'
import pug from 'pug'
import t from 'tap'
import { toSafeName } from '../../../lib/shared/names.js'
import { parseSiteName, createSiteFinder } from '../../../lib/features/views/site-names.js'
import tenantStorage from '../../../plugins/storage.js'
import tenantViews from '../../../plugins/views.js'
import { ask, buildApp, code, listen, overHttp } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { dialects } from './dialects.js'

function write (root, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(path.dirname(path.join(root, name)), { recursive: true })
    writeFileSync(path.join(root, name), text)
  }
}

function folderWith (t, files) {
  const root = path.join(mkdtempSync(path.join(tmpdir(), 'views-')), 'views')
  t.teardown(() => rmSync(path.dirname(root), { recursive: true }))
  mkdirSync(root)
  write(root, files)
  return root
}

/** `north` is a branch of `acme`. Each tenant's id is its slug. */
async function site (t, files, options, { storage = false } = {}) {
  const root = folderWith(t, files)
  const app = await buildApp(t, {}, { seed: false })
  if (storage) await app.register(tenantStorage, { root: path.join(root, '../storage') })
  await app.register(tenantViews, { root, ...(typeof options === 'function' ? options(root) : options) })
  for (const id of ['acme', 'other', 'plain', 'bare']) {
    await app.tenancy.tenants.create({ id, sharing: id === 'acme' ? 'shared' : 'closed' })
  }
  await app.tenancy.tenants.create({ id: 'north', parentId: 'acme', sharing: 'inherit' })
  app.get('/projects/:id', { config: { tenancy: { name: 'project' } } }, async () => '')
  app.get('/', { config: { tenancy: 'universal' } }, async (request, reply) =>
    reply.view(request.query.page, { name: request.query.name }, { layout: request.query.layout })
  )
  const as = (id, ...args) => id === null ? app.view(...args) : app.tenancy.run(id, () => app.view(...args))
  return { app, root, as }
}

for (const [name, d] of Object.entries(dialects)) {
  const text = d.text ?? ((value) => value)
  const all = (...parts) => parts.join(d.separator ?? '')
  const named = (files) =>
    Object.fromEntries(Object.entries(files).map(([file, content]) => [`${file}.${d.ext}`, content]))
  const near = (relative, fromTop) => d.hasNoRelativeNames ? fromTop : relative
  const files = named({
    page: all(text('page:'), d.include('parts/outer')),
    'parts/outer': all(text('outer:'), d.include(near('./inner', 'parts/inner'))),
    'parts/inner': text('inner'),
    'deep/wrapped': d.wrap(near('../frame', 'frame'), 'in'),
    frame: all(text('frame:'), d.frame),
    shell: all(text('shell:'), d.show('tenant.id'), d.body),
    who: d.include('parts/who'),
    'parts/who': all(
      d.show('tenant.id'),
      text(','),
      d.show('owner.id'),
      text(','),
      d.url,
      text(','),
      d.routeUrl,
      text(','),
      d.asset
    ),
    sharing: d.show('sharing'),
    'tenants/Acme/parts/inner': text('acme-inner'),
    'tenants/Acme/frame': all(text('acme-frame:'), d.frame),
    'tenants/north/page': all(text('north-page:'), d.include('parts/outer')),
    'tenants/north/shell': all(text('north-shell:'), d.body),
    'tenants/other/parts/outer': all(text('other-outer:'), d.include(near('../parts/inner', 'parts/inner'))),
    'tenants/other/secret': text('SECRET'),
    '../beyond': text('SECRET')
  })
  const expected = {
    page: {
      acme: 'page:outer:acme-inner',
      north: 'north-page:outer:acme-inner',
      other: 'page:other-outer:inner',
      plain: 'page:outer:inner',
      bare: 'page:outer:inner'
    },
    'deep/wrapped': {
      acme: 'acme-frame:in',
      north: 'acme-frame:in',
      other: 'frame:in',
      plain: 'frame:in',
      bare: 'frame:in'
    }
  }

  for (const production of [true, false]) {
    t.test(`${name} ${production ? 'in production' : 'in development'}`, async (t) => {
      const { app, root, as } = await site(
        t,
        files,
        { engine: { [name]: d.engine() }, options: Object.freeze({ ...d.options }), production },
        { storage: true }
      )
      const port = await listen(app)
      const get = (id, query) =>
        overHttp(port, id === null ? 'app.test' : `${id}.app.test`, `/?${new URLSearchParams(query)}`)

      t.test('pages, partials and layouts come from the tenant, the owner or the default, under interleaved requests', async (t) => {
        const cases = Object.entries(expected).flatMap(([page, byTenant]) =>
          Object.entries(byTenant).map(([id, html]) => ({ page, id, html }))
        )
        const rounds = [...cases, ...cases.toReversed(), ...cases]
        t.strictSame(
          await Promise.all(rounds.map(async ({ id, page }) => (await get(id, { page })).body)),
          rounds.map(({ html }) => html)
        )
        t.strictSame(await Promise.all(rounds.map(({ id, page }) => as(id, page))), rounds.map(({ html }) => html))
        hasFields(t, await get(null, { page: 'page' }), {
          body: /^page:outer:inner$/,
          headers: { 'content-type': 'text/html; charset=utf-8' }
        })
        t.equal((await get('north', { page: 'parts/inner', layout: 'shell' })).body, 'north-shell:acme-inner')
        t.equal((await get('plain', { page: `parts/inner.${d.ext}`, layout: 'shell' })).body, 'shell:plaininner')
        t.equal(await as('north', { raw: d.include('parts/inner') }), 'acme-inner')
      })

      t.test('a partial gets the tenant and the helpers of its own render, though tenants share the compiled template', async (t) => {
        const ids = ['plain', 'bare', 'north', 'acme', 'bare', 'plain']
        const wanted = (id) => {
          const origin = `http://${id}.app.test`
          return new RegExp(
            `^${id},${id === 'north' ? 'acme' : id},${origin}/x,${origin}/projects/1,${origin}/\\S+/logo.png$`
          )
        }
        hasFields(t, await Promise.all(ids.map(async (id) => (await get(id, { page: 'who' })).body)), ids.map(wanted))
        t.strictSame([await as('north', 'sharing'), await as('plain', 'sharing')], ['shared', 'closed'])
        t.match(await as(null, { raw: d.asset }), /-central\/logo.png$/)
      })

      t.test('no name leads out of the chain', async (t) => {
        const escapes = [
          '../beyond',
          'parts/../../beyond',
          'tenants/other/secret',
          'TENANTS/other/secret',
          './tenants//other/secret',
          'parts/../tenants/other/secret'
        ]
        for (const bad of [
          ...escapes,
          '../other/secret',
          path.join(root, '../beyond'),
          'tenants\\other\\secret',
          'page\0',
          'C:/beyond'
        ]) {
          await t.rejects(as('acme', bad), code('INVALID'), `page ${JSON.stringify(bad)}`)
          await t.rejects(as('acme', 'page', {}, { layout: bad }), code('INVALID'))
        }
        for (const bad of [...escapes, '/tenants/other/secret', '/../beyond']) {
          await t.rejects(as('acme', { raw: d.include(bad) }), code('INVALID'), `include ${bad}`)
        }
        await t.rejects(as('acme', { raw: d.include(path.join(root, '../beyond')) }), code('BAD_OPTION'))
        if (d.includeNamed !== undefined) {
          await t.rejects(as('acme', { raw: d.includeNamed }, { name: 'tenants\\other\\secret' }), code('INVALID'))
        }
      })

      t.test('a missing template has a code, and its message has no path of the server', async (t) => {
        write(root, named({ broken: d.include('secret') }))
        t.equal(await as('other', 'broken'), 'SECRET')
        for (const page of ['secret', 'broken']) {
          const { statusCode, body } = await get('acme', { page })
          hasFields(
            t,
            { statusCode, ...JSON.parse(body) },
            { statusCode: 500, ...code('BAD_OPTION'), message: /There is no template .*secret/ }
          )
          t.notMatch(body, path.dirname(root))
        }
      })

      t.test('a byte order mark and CRLF change nothing', async (t) => {
        const lines = all(text('one'), d.separator === undefined ? '\ntwo\n' : text('two'))
        write(
          root,
          named({
            clean: lines,
            marked: `\uFEFF${lines.replaceAll('\n', '\r\n')}`,
            takes: `\uFEFF${d.include('marked')}`
          })
        )
        const clean = await as('acme', 'clean')
        t.strictSame([await as('acme', 'marked'), await as('acme', 'takes')], [clean, clean])
      })

      t.test(`edits and new folders show ${production ? 'after clearCache' : 'at once'}`, async (t) => {
        write(root, named({ 'tenants/Acme/parts/inner': text('edited'), 'tenants/plain/parts/inner': text('new') }))
        const now = async () => [await as('acme', 'page'), await as('plain', 'page'), await as('bare', 'page')]
        if (production) {
          t.strictSame(await now(), [expected.page.acme, expected.page.plain, expected.page.bare])
          app.view.clearCache()
        }
        t.strictSame(await now(), ['page:outer:edited', 'page:outer:new', expected.page.bare])
      })
    })
  }

  t.test(`${name}: asset says that it needs the storage plugin`, async (t) => {
    const { as } = await site(t, {}, { engine: { [name]: d.engine() } })
    await t.rejects(as('acme', { raw: d.asset }), { ...code('BAD_OPTION'), message: /needs the storage plugin/ })
  })
}

t.test('renders that wait keep their own tenant and folders', async (t) => {
  const wait = () => sleep(Math.random() * 10, '')
  // One timer releases every waiting render, so each resumes while another tenant is current.
  const waiting = []
  const batched = (_value, done) =>
    waiting.push(done) === 1 && setTimeout(() => waiting.splice(0).forEach((each) => each(null, '')), 10)
  const liquid = new Liquid()
  liquid.registerFilter('wait', wait)
  const setups = {
    ejs: [{ engine: { ejs }, options: { async: true } }, '<%= await wait() %><%- await include("part") %>'],
    eta: [
      { engine: { eta: new Eta() }, options: { async: true } },
      '<%= await it.wait() %><%~ await includeAsync("part") %>'
    ],
    liquid: [{ engine: { liquid } }, '{{ 1 | wait }}{% render "part" %}'],
    nunjucks: [
      { engine: { nunjucks }, options: { onConfigure: (env) => env.addFilter('wait', batched, true) } },
      '{{ 1 | wait }}{% include "part" %}'
    ]
  }
  for (const [name, [options, page]] of Object.entries(setups)) {
    const { ext, url } = dialects[name]
    const { as } = await site(
      t,
      { [`page.${ext}`]: page, [`part.${ext}`]: url, [`tenants/acme/part.${ext}`]: `own ${url}` },
      { ...options, production: true }
    )
    const ids = Array.from({ length: 30 }, (_, index) => ['acme', 'plain', 'bare'][index % 3])
    t.strictSame(
      await Promise.all(ids.map((id) => as(id, 'page', { wait }))),
      ids.map((id) => `${id === 'acme' ? 'own ' : ''}https://${id}.app.test/x`),
      name
    )
  }
})

t.test('it behaves as @fastify/view does', async (t) => {
  const { app, as } = await site(
    t,
    {
      'page.html': '<%= a %><%= b %><%= c %>',
      'shell.html': '[ <%- body %><%= c %> ]',
      'tenants/acme/shell.html': '( <%- body %> )'
    },
    {
      engine: { ejs: import('ejs') },
      viewExt: 'html',
      layout: 'shell',
      charset: 'latin1',
      defaultContext: { a: 1, b: 1, c: 1 },
      options: {
        useHtmlMinifier: { minify: async (html) => html.replaceAll(' ', '') },
        pathsToExcludeHtmlMinifier: ['/async']
      }
    }
  )
  const preHandler = async (_request, reply) => { Object.assign(reply.locals, { b: 2, c: 2 }) }
  app.get('/locals', { preHandler }, (_request, reply) => { reply.view('page', { c: 3 }) })
  app.get('/async', async (_request, reply) => reply.type('text/plain').viewAsync('page'))
  app.get('/elsewhere', async (_request, reply) =>
    app.tenancy.run('plain', () =>
      reply.viewAsync({ raw: '<%= tenant.id %>,<%= current() %>' }, { current: () => app.tenancy.current.id })
    )
  )

  hasFields(t, await app.inject({ url: '/locals', headers: { host: 'plain.app.test' } }), {
    body: '[1233]',
    headers: { 'content-type': 'text/html; charset=latin1' }
  })
  hasFields(t, await app.inject({ url: '/async', headers: { host: 'acme.app.test' } }), {
    body: '( 111 )',
    headers: { 'content-type': 'text/plain' }
  })
  t.equal(await ask(app, 'acme.app.test', '/elsewhere'), '(acme,acme)', 'a reply keeps the tenant of its request')
  t.equal(
    await app.tenancy.run(
      'acme',
      () => new Promise((resolve) => app.view('page.ejs', { a: 5 }, (_error, html) => resolve(html)))
    ),
    '(511)'
  )
  hasFields(t, await new Promise((resolve) => app.view('absent', resolve)), code('BAD_OPTION'))
  t.equal(
    await as(null, { raw: '<%= JSON.stringify([tenant, owner, sharing]) %><%= url %>' }, { url: 'mine' }),
    '[[null,null,null]mine1]'
  )
  await t.rejects(as('acme', 'page', {}, { layout: 'shell' }), /one or the other/)
  await t.rejects(as('acme', 'page', {}, { layuot: 'shell' }), /unknown key "layuot"/)
  for (const page of [undefined, {}, ejs.compile('x')]) await t.rejects(as('acme', page, {}), code('BAD_OPTION'))
})

t.test('each chain compiles a template once, tenants with no folder share one, and the number of chains is bounded', async (t) => {
  let count = 0
  const counting = { ...ejs, compile: (...args) => { count++; return ejs.compile(...args) } }
  const files = {
    'page.ejs': '<%- include("part") %>',
    'part.ejs': '',
    'tenants/acme/part.ejs': '',
    'tenants/other/part.ejs': ''
  }
  const { as } = await site(t, files, { engine: { ejs: counting }, production: true, maxCache: 2 })
  const counts = []
  for (const id of ['plain', 'bare', null, 'acme', 'north', 'acme', 'other', 'plain']) {
    counts.push(await as(id, 'page').then(() => count))
  }
  t.strictSame(counts, [2, 2, 2, 4, 4, 4, 6, 8])
})

t.test('sites', async (t) => {
  t.test('a folder follows the id, not the slug', async (t) => {
    const { app, as } = await site(
      t,
      { 'page.ejs': 'default', 'tenants/acme/page.ejs': 'acme', [`tenants/${toSafeName('ACME')}/page.ejs`]: 'upper' },
      { engine: { ejs } }
    )
    await app.tenancy.tenants.update('acme', { slug: 'renamed' })
    await app.tenancy.tenants.create({ id: 'ACME', slug: 'acme' })
    t.strictSame([await as('acme', 'page'), await as('ACME', 'page')], ['acme', 'upper'])
  })

  t.test('site() picks the folder, and what it returns is never a path', async (t) => {
    const files = { 'page.ejs': 'default', '../themes/Dark/page.ejs': 'dark' }
    const { app, as } = await site(t, files, (root) => ({
      engine: { ejs },
      tenantRoot: path.join(root, '../themes'),
      site: (tenant) => tenant.data.theme
    }))
    await app.tenancy.tenants.update('acme', { data: { theme: ' DARK ' } })
    t.strictSame(
      [await as('acme', 'page'), await as('north', 'page'), await as('plain', 'page')],
      ['dark', 'dark', 'default']
    )
    for (const theme of ['..', '../views', 'a/b', 'a\\b', '.hidden', 'dark.', 7]) {
      await app.tenancy.tenants.update('other', { data: { theme } })
      await t.rejects(as('other', 'page'), code('BAD_OPTION'), String(theme))
    }
  })

  t.test('names come in order, once each', async (t) => {
    const sitesOf = createSiteFinder((tenant) => tenant.site)
    t.strictSame(sitesOf({ id: '1', site: 'A' }, { id: '2', site: 'b' }), ['a', 'b'])
    t.strictSame(sitesOf({ id: '1', site: 'A' }, { id: '2', site: 'a' }), ['a'])
    t.strictSame(sitesOf({ id: '1', site: null }, { id: '2' }), [])
    t.equal(parseSiteName('A site', toSafeName('é/..')), toSafeName('é/..'))
  })

  t.test('the default folder may sit among the sites', async (t) => {
    const { as } = await site(t, { 'page.ejs': 'default', '../acme/page.ejs': 'acme' }, (root) => ({
      engine: { ejs },
      tenantRoot: path.dirname(root)
    }))
    t.strictSame([await as('acme', 'page'), await as('plain', 'page')], ['acme', 'default'])
  })

  t.test('a site may be a link, but the default folder cannot link into a site', async (t) => {
    const { root, as } = await site(t, { 'tenants/other/page.ejs': 'other' }, { engine: { ejs } })
    symlinkSync(path.join(root, 'tenants/other'), path.join(root, 'tenants/acme'), 'junction')
    symlinkSync(path.join(root, 'tenants/other'), path.join(root, 'door'), 'junction')
    t.equal(await as('acme', 'page'), 'other')
    await t.rejects(as('plain', 'door/page'), code('INVALID'))
  })

  t.test('two folders for one site fail that site alone', { skip: process.platform !== 'linux' }, async (t) => {
    const { as } = await site(
      t,
      { 'page.ejs': 'default', 'tenants/acme/page.ejs': '', 'tenants/ACME/page.ejs': '' },
      { engine: { ejs } }
    )
    await t.rejects(as('acme', 'page'), /only in letter case/)
    t.equal(await as('plain', 'page'), 'default')
  })
})

t.test('what the app gave its engine still works, and the engine is left as it was', async (t) => {
  t.test('ejs', async (t) => {
    const files = {
      'a/page.ejs': '[?- include("part", { n: 1 }) ?]',
      'part.ejs': 'default',
      'tenants/acme/part.ejs': '[?= it.tenant.id + it.n ?]'
    }
    const { as } = await site(t, files, (root) => ({
      engine: { ejs },
      options: {
        strict: true,
        localsName: 'it',
        delimiter: '?',
        openDelimiter: '[',
        closeDelimiter: ']',
        views: [root]
      }
    }))
    t.equal(await as('acme', 'a/page'), 'acme1')
  })

  t.test('eta', async (t) => {
    const eta = new Eta({ varName: 'data', defaultExtension: '.html' })
    eta.loadTemplate('@loaded', '<%~ include("/part") %>')
    const before = JSON.stringify(eta)
    const { as } = await site(
      t,
      { 'page.html': '<%~ include("@loaded") %>', 'tenants/acme/part.html': '<%= data.tenant.id %>' },
      { engine: { eta }, production: true }
    )
    t.equal(await as('acme', 'page'), 'acme')
    t.strictSame([JSON.stringify(eta), Object.keys(eta.templatesSync.cache)], [before, ['@loaded']])
  })

  t.test('handlebars', async (t) => {
    const own = handlebars.create()
    own.registerHelper('shout', (text) => text.toUpperCase())
    own.registerPartial('registered', '{{> head}}')
    const files = {
      'page.hbs':
        '{{> registered}} {{#each links}}{{url}} {{shout @tenant.id}} {{@brand}}{{/each}} {{#> ' +
        'extra}}none{{/extra}} {{> (lookup . "which")}}',
      'parts/head.hbs': 'head',
      'tenants/acme/parts/head.hbs': 'acme-head',
      'tenants/acme/extra.hbs': 'extra'
    }
    const options = { partials: { head: 'parts/head.hbs' }, useDataVariables: true }
    const { as } = await site(t, files, {
      engine: { handlebars: own },
      options,
      defaultContext: { brand: 'B', which: 'head', links: [{ url: '/own' }] },
      production: true
    })
    t.equal(await as('acme', 'page'), 'acme-head /own ACME B extra acme-head')
    t.equal(await as('plain', 'page'), 'head /own PLAIN B none head')
    t.strictSame([own.partials, own.helpers.url], [{ registered: '{{> head}}' }, undefined])
  })

  t.test('nunjucks', async (t) => {
    const onConfigure = (env) =>
      env.addGlobal('brand', 'B').addFilter('card', function (name) {
        return this.env.render(name)
      })
    const files = {
      'page.njk':
        '{% import "macros.njk" as m %}{{ m.link() }} {{ "card" | card }}{% include "extra" ignore missing %}',
      'macros.njk': '{% macro link() %}{{ brand }} {{ tenant.id }} {{ url("/x") }}{% endmacro %}',
      'card.njk': 'card',
      'tenants/acme/card.njk': 'acme-card',
      'tenants/acme/extra.njk': '!'
    }
    const { as } = await site(t, files, { engine: { nunjucks }, options: { onConfigure }, production: true })
    t.equal(await as('acme', 'page'), 'B acme https://acme.app.test/x acme-card!')
    for (const id of ['plain', 'bare']) t.equal(await as(id, 'page'), `B ${id} https://${id}.app.test/x card`)
  })

  t.test('pug', async (t) => {
    const files = { 'a/page.pug': 'include:shout /note.txt', 'note.txt': 'note', 'tenants/acme/note.txt': 'acme' }
    const { as } = await site(t, files, {
      engine: { pug },
      options: { filters: { shout: (text) => text.toUpperCase() } },
      production: true
    })
    t.strictSame([await as('acme', 'a/page'), await as('plain', 'a/page'), pug.cache], ['ACME', 'NOTE', {}])
  })

  t.test('liquid', async (t) => {
    let liquid
    const files = {
      'page.liquid': '{% box %}{% render "part" %}{% endbox %}',
      'parts/part.liquid': '{{ brand }}',
      'tenants/acme/parts/part.liquid': '{{ tenant.id | shout }}'
    }
    const { as } = await site(t, files, (root) => {
      liquid = new Liquid({ root, partials: path.join(root, 'parts'), globals: { brand: 'B' } })
      liquid.registerFilter('shout', (text) => text.toUpperCase())
      liquid.registerTag('box', {
        parse (_token, tokens) {
          this.inner = []
          const stream = this.liquid.parser.parseStream(tokens)
          stream.on('template', (template) => this.inner.push(template)).on('tag:endbox', () => stream.stop()).start()
        },
        * render (context) { return `[${yield this.liquid.renderer.renderTemplates(this.inner, context)}]` }
      })
      return { engine: { liquid }, production: true }
    })
    t.strictSame([await as('acme', 'page'), await as('plain', 'page'), liquid.filters.routeUrl], [
      '[ACME]', '[B]', undefined
    ])
  })
})

t.test('wrong options fail at boot, by name', async (t) => {
  const root = folderWith(t, { 'tenants/acme/shell.ejs': '' })
  const wrong = [
    [{ templates: root }, /unknown key "templates"/],
    [{ engine: undefined }, /root needs the option engine/],
    [{ engine: { mustache: {} } }, /unknown key "mustache". Use one of: ejs/],
    [{ engine: { ejs, pug } }, /exactly one/],
    [{ engine: { ejs: pug } }, /engine.ejs must be/],
    [{ engine: { eta: Eta } }, /engine.eta must be an instance/],
    [{ root: undefined }, /option root/],
    [{ root: path.join(root, 'absent') }, /option root/],
    [{ tenantRoot: path.join(root, 'absent') }, /option tenantRoot/],
    [{ tenantRoot: root }, /option tenantRoot/],
    [{ site: 'acme' }, /option site/],
    [{ layout: 'shell' }, /option layout/],
    [{ layout: '../shell' }, /option layout/],
    [{ layout: 'tenants/acme/shell' }, /option layout/],
    [{ viewExt: 'a/b' }, /option viewExt/],
    [{ charset: 'a b' }, /option charset/],
    [{ production: 'yes' }, /option production/],
    [{ maxCache: 0 }, /option maxCache/],
    [{ defaultContext: [] }, /option defaultContext/],
    [{ options: { useHtmlMinifier: true } }, /useHtmlMinifier/],
    [{ options: { includer () {} } }, /options.includer/],
    [{ options: { views: [tmpdir()] } }, /options.views/],
    [{ engine: { pug }, options: { plugins: [{ read () {} }] } }, /options.plugins/],
    [{ engine: { handlebars }, options: { partials: { head: '../head' } } }, /partial "head"/],
    [{ engine: { eta: new Eta() }, options: { useWith: true } }, /options.useWith/],
    [{ engine: { liquid: new Liquid({ partials: tmpdir() }) } }, /outside root/]
  ]
  for (const [options, message] of wrong) {
    const app = await buildApp(t, {}, { seed: false })
    await t.rejects(
      async () => await app.register(tenantViews, { engine: { ejs }, root, ...options }),
      { ...code('BAD_OPTION'), message },
      String(message)
    )
  }

  const app = await buildApp(t, {}, { seed: false })
  await app.register(tenantViews)
  t.notOk(app.hasDecorator('view'), 'with no engine there are no templates')
  await app.register(tenantViews, { engine: { ejs }, root })
  await t.rejects(async () => await app.register(tenantViews, { engine: { ejs }, root }), /exists already/)
})
