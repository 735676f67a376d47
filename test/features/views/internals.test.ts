import fastifyView from '@fastify/view'
import ejs from 'ejs'
import { Eta } from 'eta'
import Fastify from 'fastify'
import fp from 'fastify-plugin'
import { Liquid } from 'liquidjs'
import nunjucks from 'nunjucks'
import pug from 'pug'
import t from 'tap'
import { checkFastifyViewInternals } from '../../../lib/features/views/engines/fastify-view-internals.js'
import tenantViews from '../../../plugins/views.js'
import { buildApp, code } from '../../helpers/app.js'

const root = import.meta.dirname

async function boot (t, options) {
  const app = await buildApp(t, {}, { seed: false })
  await app.register(tenantViews, { root, ...options })
  return app
}

const unsupported = (library: string) => ({
  ...code('UNSUPPORTED'),
  message: new RegExp(`this version of ${library}\\. Upgrade fastify-tenancy, or run: npm install ${library}@\\d+$`)
})

/** Makes a method ignore `this`, as it would if the library kept its state in private fields or closures. */
const pinMethod = (instance, name: string) => Object.assign(instance, { [name]: instance[name].bind(instance) })

class TemplateWithFixedEnvironment extends nunjucks.Template {
  constructor (...args) {
    super(...args)
    pinMethod(this, 'render')
  }
}

class TemplateWithOtherKeywordsFlag extends nunjucks.Template {
  constructor (text, ...rest) {
    super(text.replace('a=1', '{ a: 1, __named: true }'), ...rest)
  }
}

const changed = [
  ['ejs', 'ignores a local named include', {
    ejs: { ...ejs, render: (text, _data, options) => ejs.render(text, {}, options) }
  }],
  ['eta', 'has no store for async templates', { eta: Object.assign(new Eta(), { templatesAsync: undefined }) }],
  ['eta', 'renders from the original instance', { eta: pinMethod(new Eta(), 'render') }],
  ['eta', 'does not say which template an include is in', {
    eta: Object.assign(new Eta(), { render (name, data) { return new Eta().render.call(this, name, data) } })
  }],
  ['liquidjs', 'has no parser', { liquid: Object.assign(new Liquid(), { parser: undefined }) }],
  ['liquidjs', 'reads files as the original instance', { liquid: pinMethod(new Liquid(), 'parseFileSync') }],
  ['liquidjs', 'takes filters from the original instance', { liquid: pinMethod(new Liquid(), 'evalValueSync') }],
  ['nunjucks', 'ties a template to its first environment', {
    nunjucks: { ...nunjucks, Template: TemplateWithFixedEnvironment }
  }],
  ['nunjucks', 'flags named arguments in another way', {
    nunjucks: { ...nunjucks, Template: TemplateWithOtherKeywordsFlag }
  }],
  ['pug', 'ignores plugins', {
    pug: { ...pug, compile: (text, options) => pug.compile(text, { ...options, plugins: [] }) }
  }]
] as const

for (const [library, change, engine] of changed) {
  t.test(`the boot fails with a version of ${library} that ${change}`, async (t) => {
    await t.rejects(boot(t, { engine }), unsupported(library))
  })
}

t.test('the check fails with a version of @fastify/view that does not render a function', async (t) => {
  const check = async (plugin) => {
    const app = Fastify()
    t.teardown(() => app.close())
    await checkFastifyViewInternals(app, plugin, root)
  }
  const renderingWith = (render) => fp(async (app, { propertyName }) => { app.decorate(propertyName, render) })
  await t.resolves(check(fastifyView))
  await t.rejects(check(renderingWith(async (page) => String(page))), unsupported('@fastify/view'))
  await t.rejects(check(renderingWith(async () => { throw new TypeError('no such path') })), {
    ...unsupported('@fastify/view'),
    cause: { message: /^no such path$/ }
  })
  await t.rejects(check(fp(async () => { throw new Error('not an engine') })), unsupported('@fastify/view'))
})

t.test("the checks pass whatever the app's syntax and settings", async (t) => {
  const eta = new Eta({
    tags: ['{{', '}}'],
    parse: { exec: '#', interpolate: '', raw: '!' },
    functionHeader: 'const { name } = it.user'
  })
  const liquid = new Liquid({
    outputDelimiterLeft: '[[',
    outputDelimiterRight: ']]',
    strictFilters: true,
    strictVariables: true,
    relativeReference: false
  })
  const cases = [
    [{ engine: { ejs }, options: { delimiter: '?', openDelimiter: '[', closeDelimiter: ']' } }, '[?= user.name ?]'],
    [{ engine: { ejs }, options: { strict: true, localsName: 'it', async: true } }, '<%= it.user.name %>'],
    [{ engine: { ejs }, options: { _with: false, destructuredLocals: ['user'] } }, '<%= user.name %>'],
    [{ engine: { eta } }, '{{ name }}'],
    [{ engine: { eta: new Eta({ useWith: true, varName: 'data', debug: true }) } }, '<%= user.name %>'],
    [{ engine: { liquid: new Liquid() } }, '{{ user.name }}'],
    [{ engine: { liquid } }, '[[ user.name ]]'],
    [{ engine: { nunjucks }, options: { tags: { variableStart: '<$', variableEnd: '$>' } } }, '<$ user.name $>'],
    [{ engine: { pug }, options: { self: true } }, '= self.user.name']
  ] as const
  for (const [options, raw] of cases) {
    const app = await boot(t, options)
    t.equal(await app.view({ raw }, { user: { name: 'Ann' } }), 'Ann', raw)
  }
})

t.test("the checks run none of the app's own code, and add nothing to the app", async (t) => {
  const fail = () => { throw new Error('called at boot') }
  const app = await boot(t, {
    engine: { eta: new Eta({ plugins: [{ processTemplate: fail }] }) },
    defaultContext: { get user () { return fail() } },
    options: { useHtmlMinifier: { minify: fail } }
  })
  await app.ready()
  t.equal(app.hasDecorator('tenancyViewProbe'), false)
})
