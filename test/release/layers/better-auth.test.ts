// Runs docs/guide/better-auth.md with two tenants that each have a user with the same email address.
import t from 'tap'
import { overHttp } from '../../helpers/app.js'
import { loadRecipe, replace, SLUGS, toTenantTables } from './recipe.js'

// The samples run in this process. better-auth skips its checks of origins if it believes that it is being tested.
for (const name of Object.keys(process.env)) if (/^(BETTER_AUTH_|TEST$|NODE_ENV$)/.test(name)) delete process.env[name]
process.env.BETTER_AUTH_SECRET = 'q8Zr1vKx4mTb7NcW0yHs5LdJ2fGp9aUe'

const recipe = await loadRecipe(t, 'better-auth', ['better-auth', '@types/node'])
const program = recipe.fragments.join('\n')
const EMAIL = 'ann@mail.test'
const TENANT_KEYS = `
  alter table "user" drop constraint user_email_key, add unique (tenant_id, email), add unique (tenant_id, id);
  alter table session drop constraint session_token_key, add unique (tenant_id, token),
    drop constraint "session_userId_fkey", add foreign key (tenant_id, "userId") references "user" (tenant_id, id);
  alter table account
    drop constraint "account_userId_fkey", add foreign key (tenant_id, "userId") references "user" (tenant_id, id);
  alter table "rateLimit" drop constraint "rateLimit_key_key", add unique (tenant_id, key);`

const oneSecret = (text) => replace(text, 'deriveSecret(tenant) }', 'process.env.BETTER_AUTH_SECRET }')
const noVersion = (text) => replace(text, /, version: [^`]*`.*`/, '')
const withOptions = (options) => (text) => replace(text, 'telemetry:', `${options}, telemetry:`)
const limited = (text) => replace(text, 'rateLimit: {', `rateLimit: {
  enabled: true, customRules: { '/sign-in/email': { window: 600, max: 3 } },`)
const sharedProgram = `import { createSharedAuth } from './shared-auth.js'
  ${program.replaceAll('request.tenancy.auth', 'auth')}
  const auth = createSharedAuth(app)`

let authSql: string

async function start (t, changes = [], { isolation = undefined, isShared = false } = {}) {
  const file = isShared ? 'shared-auth.js' : 'auth.js'
  const rowSql = toTenantTables('user', 'session', 'account', 'verification', 'rateLimit') + TENANT_KEYS
  // The real hash takes a tenth of a second, so only the test of schema mode uses it.
  const quick = replace(recipe.files[file], 'emailAndPassword: {', `logger: { disabled: true }, emailAndPassword: {
    password: { hash: async (password) => password, verify: async ({ hash, password }) => hash === password },`)
  const started = await recipe.start(t, isShared ? sharedProgram : program, {
    [file]: changes.reduce((text, change) => change(text), isolation === 'schema' ? recipe.files[file] : quick),
    'migrations/0001_auth.sql': authSql,
    ...isolation === 'row' && { 'migrations/0002_tenant_tables.sql': rowSql }
  }, isolation)
  const post = (slug, path, body, headers = {}) =>
    started.ask(slug, `/api/auth/${path}`, body, { origin: `https://${slug}.example.com`, ...headers })
  return {
    ...started,
    post,
    async signUp (slug) {
      const response = await post(slug, 'sign-up/email', { name: slug, email: EMAIL, password: `${slug}-password` })
      if (response.statusCode !== 200) throw new Error(`${response.statusCode} ${response.body}`)
      const cookie = response.headers['set-cookie'].map((line) => line.split(';')[0]).join('; ')
      return { cookie, token: response.json.token }
    },
    signIn: async (slug, password, headers?) =>
      (await post(slug, 'sign-in/email', { email: EMAIL, password }, headers)).statusCode,
    /** The user's name, which is the tenant at which they signed up, or the status of the refusal. */
    async whoAmI (slug, headers) {
      const { json, statusCode } = await started.ask(slug, '/me', undefined, headers)
      return json?.name ?? statusCode
    }
  }
}

await t.test('the generated SQL names no schema, and is empty once it has been applied', async (t) => {
  const { app, folder, generateAuthSql } = await recipe.start(t, program, { 'migrations/.gitkeep': '' })
  authSql = await generateAuthSql('acme')
  t.match(authSql, 'create table "user"')
  t.equal(authSql.includes('acme'), false)
  await recipe.project.write({ [`${folder}/migrations/0001_auth.sql`]: authSql })
  await app.tenancy.migrations.run()
  t.equal(await generateAuthSql('globex'), ';')
})

for (const isolation of ['row', 'schema', 'database']) {
  t.test(`in ${isolation} mode, one address signs up at two tenants, and each session stays at its own`, async (t) => {
    const { app, signUp, signIn, whoAmI } = await start(t, [], { isolation })
    const [acme, globex] = (await Promise.all(SLUGS.map(signUp))).map(({ cookie }) => ({ cookie }))
    t.strictSame([await whoAmI('acme', acme), await whoAmI('globex', globex)], SLUGS)
    t.strictSame([await whoAmI('globex', acme), await whoAmI('acme', globex)], [401, 401])
    t.strictSame([await signIn('globex', 'globex-password'), await signIn('globex', 'acme-password')], [200, 401])
    await app.tenancy.run('acme', ({ pg }) => pg.query('delete from session'))
    t.equal(await whoAmI('acme', acme), 'acme', 'the cookie cache is in use')
  })
}

for (const [title, changes, isShared, expected] of [
  ['one secret and no version, a cached session is accepted by another tenant', [oneSecret, noVersion], false, 'acme'],
  ["each tenant's own secret alone, it is refused", [noVersion], false, 401],
  ['one instance for all and no version, it is accepted', [noVersion], true, 'acme'],
  ['one instance for all, as the page writes it, it is refused', [], true, 401]
] as const) {
  t.test(`with ${title}`, async (t) => {
    const { signUp, whoAmI } = await start(t, [...changes], { isShared })
    const [{ cookie }] = await Promise.all(SLUGS.map(signUp))
    t.strictSame([await whoAmI('acme', { cookie }), await whoAmI('globex', { cookie })], ['acme', expected])
  })
}

t.test('BETTER_AUTH_SECRETS does not give all tenants one secret', async (t) => {
  process.env.BETTER_AUTH_SECRETS = `1:${process.env.BETTER_AUTH_SECRET}`
  t.teardown(() => { delete process.env.BETTER_AUTH_SECRETS })
  const { signUp, whoAmI } = await start(t, [noVersion])
  t.equal(await whoAmI('globex', { cookie: (await signUp('acme')).cookie }), 401)
})

t.test("a new tenant with a purged tenant's id refuses that tenant's cookies", async (t) => {
  const { app: { tenancy: { tenants } }, signUp, whoAmI } = await start(t)
  const { cookie } = await signUp('acme')
  await tenants.delete('acme')
  await tenants.purge('acme', { releaseId: true })
  await tenants.create({ id: 'acme' })
  t.equal(await whoAmI('acme', { cookie }), 401)
})

for (const isShared of [false, true]) {
  const outcome = isShared ? 'also works at another, with one instance' : 'works only there'
  t.test(`between users with the same id, a tenant's verification link ${outcome}`, async (t) => {
    const links = (globalThis as any).links = []
    const { ask, signUp, signIn } = await start(t, [withOptions(`
      databaseHooks: { user: { create: { before: async (user) => ({ data: { ...user, id: '1' } }) } } },
      emailVerification: { sendOnSignUp: true, sendVerificationEmail: async ({ url }) => links.push(new URL(url)) }`
    )], { isShared })
    for (const slug of SLUGS) await signUp(slug)
    t.strictSame(links.map(({ origin }) => origin), ['https://acme.example.com', 'https://globex.example.com'])
    const path = `${links[0].pathname}?token=${links[0].searchParams.get('token')}`
    t.equal((await ask('globex', path)).statusCode, isShared ? 200 : 401)
    const fromGlobex = { origin: 'https://globex.example.com', cookie: 'a=b' }
    t.equal(await signIn('acme', 'acme-password', fromGlobex), 403, "another tenant's page is not trusted")
    await ask('acme', 'https://globex.example.com/api/auth/send-verification-email', { email: EMAIL })
    t.equal(links.length, 2, 'a request whose target names another host sends no link')
    t.equal((await ask('acme', path)).statusCode, 200)
  })
}

t.test('a tenant with a domain trusts both its hosts, and links to the domain whichever came first', async (t) => {
  const { app, port, signUp, signIn } = await start(t)
  await app.tenancy.tenants.update('acme', { domains: ['acme.test'] })
  const { cookie } = await signUp('acme')
  const { baseURL } = await app.tenancy.run('acme', ({ auth }) => auth.$context)
  t.equal(baseURL, 'https://acme.test/api/auth')
  t.equal(await signIn('acme', 'acme-password', { cookie }), 200)
  const headers = { cookie, origin: 'https://acme.test', 'content-type': 'application/json' }
  const response: any = await overHttp(port, 'acme.test', '/api/auth/sign-out', { method: 'POST', headers, body: '{}' })
  t.equal(response.statusCode, 200)
})

for (const [storage, expected] of [['database', 401], ['memory', 429]] as const) {
  t.test(`with rate limits in the ${storage}, another tenant answers ${expected} once one is used up`, async (t) => {
    const stored = (text) => text.replace("storage: 'database'", `storage: '${storage}'`)
    const { signIn } = await start(t, [limited, stored], { isolation: 'row' })
    const statuses = []
    for (const last of [1, 2, 3, 4]) {
      statuses.push(await signIn('acme', 'wrong', { 'x-forwarded-for': `192.0.2.${last}` }))
    }
    t.strictSame(statuses, [401, 401, 401, 429])
    t.equal(await signIn('globex', 'wrong'), expected)
  })
}

t.test('a secondary storage that tenants share makes a bearer token valid at all of them', async (t) => {
  const { signUp, whoAmI } = await start(t, [
    (text) => `import { bearer } from 'better-auth/plugins/bearer'\nconst store = new Map()\n${text}`,
    withOptions(`plugins: [bearer()], secondaryStorage: {
      get: (key) => store.get(key), set: (key, value) => store.set(key, value), delete: (key) => store.delete(key) }`)
  ])
  t.equal(await whoAmI('globex', { authorization: `Bearer ${(await signUp('acme')).token}` }), 'acme')
})

t.test('the samples compile as strict TypeScript, with no cast for the pool', async (t) => {
  const typed = (text, from, to) => "import type { Scope, Tenant } from 'fastify-tenancy'\n" + replace(text, from, to)
  const folder = await recipe.write({
    'env.d.ts': `declare namespace NodeJS {
      interface ProcessEnv { DATABASE_URL: string, BETTER_AUTH_SECRET: string } }`,
    'auth.ts': typed(recipe.files['auth.js'], '(tenant, scope)', '(tenant: Tenant, scope: Scope)'),
    'shared-auth.ts': replace(recipe.files['shared-auth.js'], '(app)', "(app: import('fastify').FastifyInstance)"),
    'main.ts': program
  })
  const paths = ['env.d.ts', 'auth-types.ts', 'shared-auth.ts', 'main.ts'].map((name) => `${folder}/${name}`)
  t.equal(await recipe.typeCheck(paths, '--noImplicitAny', 'false'), '')
})
