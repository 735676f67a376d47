// What the manual's `js` programs need in order to run, and what they must do. Keeping this here lets a page show
// only the code that a user would write.
import { tenantTableSql } from '../../database/migrations/folders.js'

export interface SampleSetup {
  /** Files that the page assumes the reader has, by path. */
  files?: Record<string, string>
  /** Whether to generate `./migrations` from the page's `schema.js`, as `drizzle-kit generate` would. */
  generatesMigrations?: boolean
  /** SQL to run in the program's database before the program starts. */
  sql?: string
  /** The program to run, for a page that shows only files, such as a migration. */
  app?: string
  /** Code to run between the program's first sample and its second. */
  afterFirstSample?: string
  /** One check for each of the page's programs, in order. A program without a check only has to boot and close. */
  checks?: SampleCheck[]
}

export interface SampleCheck {
  /**
   * The body of an async function that runs after the program, and sees its variables. It can call
   * `ask(host, 'METHOD /path', { headers, payload })`, which gives the body of a 2xx response, the status and location
   * of a redirect, or the status of an error.
   */
  run: string
  /** What `run` must return, after a round trip through JSON. */
  expected: unknown
}

/** The secrets that samples read from the environment. */
export const SECRETS = Object.fromEntries([
  ...['COOKIE_SECRET', 'JWT_SECRET', 'SESSION_SECRET', 'STORAGE_SECRET'].map((name) => [name, name.repeat(4)]),
  ['SECRETS_KEYS', Buffer.alloc(32, 200).toString('base64')]
])

/** Takes the user from a header that holds it as JSON. */
const AUTH = `
  export async function authenticate (request) {
    request.user = JSON.parse(request.headers['x-user'] ?? 'null')
  }`

/** Every password is right, and belongs to the user 1 of the tenant whose id is `id-acme`. */
export const USERS = `
  export const checkPassword = async () => ({ id: 1, tenantId: 'id-acme' })
  export const findMemberships = async (userId) => userId === 1 ? [{ tenantId: 'id-acme', roles: ['admin'] }] : []`

const ACME = "await app.tenancy.tenants.create({ id: 'id-acme', slug: 'acme' })"
const GLOBEX = "await app.tenancy.tenants.create({ id: 'id-globex', slug: 'globex' })"
const asUser = (user: object) => `headers: { 'x-user': ${JSON.stringify(JSON.stringify(user))} }`

export const SETUPS: Record<string, SampleSetup> = {
  'docs/guide/query-layers.md': {
    files: { 'migrations/0001_notes.sql': "create table notes (body text); insert into notes values ('first')" },
    checks: [{ run: `${ACME}; return await ask('acme.localhost', 'GET /notes')`, expected: '[{"body":"first"}]' }]
  },
  'docs/guide/spares.md': {
    files: { 'migrations/0001_notes.sql': 'create table notes (body text)' },
    checks: [{
      run: `await app.ready()
        while (app.tenancy.stats().spares[0].ready < 5) await new Promise((resolve) => setTimeout(resolve, 50))
        return JSON.parse(await ask('localhost', 'GET /spares'))`,
      expected: [{ isolation: 'schema', server: 'default', count: 5, ready: 5 }]
    }]
  },
  'docs/guide/accounts.md': {
    files: { 'auth.js': AUTH, 'users.js': USERS },
    checks: [{
      run: `${ACME}
        return [
          await ask('example.com', 'GET /account/acme/billing', { ${asUser({ id: 1 })} }),
          await ask('example.com', 'GET /account/acme/billing', { ${asUser({ id: 2 })} }),
          await ask('example.com', 'POST /login', { ${asUser({ id: 2 })} }),
          JSON.parse(await ask('example.com', 'GET /accounts', { ${asUser({ id: 1 })} })).map(({ slug }) => slug)
        ]`,
      expected: ['Invoices', 403, '303 /signup', ['acme']]
    }]
  },
  'docs/guide/backup-and-restore.md': {
    files: {
      'migrations/0001_notes.sql': 'create table notes (body text)',
      'search.js': `
        const indexes = new Map()
        export const search = {
          dump: async (id) => indexes.get(id) ?? '[]',
          load: async (id, dump) => { indexes.set(id, dump) },
          drop: async (id) => { indexes.delete(id) }
        }`
    },
    afterFirstSample: "await app.tenancy.run(acme.id, ({ pg }) => pg.query('insert into notes default values'))",
    checks: [{
      run: `
        await search.load(acme.id, '["indexed"]')
        const count = (id) => app.tenancy.run(id, async ({ pg }) => (await pg.query('table notes')).rowCount)
        return [await count(acme.id), staging.slug, await search.dump((await transfer.clone(acme.id)).id)]`,
      expected: [0, 'acme-staging', '["indexed"]']
    }]
  },
  'docs/guide/secrets.md': {
    files: {
      'payments.js': `
        export const createPaymentClient = (key) => ({ listInvoices: async () => 'invoices for ' + key })
        export const createAccount = async (id) => ({ apiKey: 'made for ' + id })
        export const closeAccount = async (key) => { globalThis.closedAccount = key }`,
      'auth.js': `
        export async function requireAdmin (request, reply) {
          if (request.headers['x-user'] === undefined) return reply.code(403).send()
        }`
    },
    checks: [{
      run: `${ACME}; ${GLOBEX}
        const results = [
          await ask('acme.example.com', 'GET /invoices'),
          await ask('acme.example.com', 'PUT /settings/stripe', { payload: { key: 'planted' } }),
          await ask('acme.example.com', 'PUT /settings/stripe', { payload: { key: 'own' }, ${asUser({ id: 1 })} }),
          await ask('acme.example.com', 'GET /invoices'),
          await ask('globex.example.com', 'GET /invoices')
        ]
        await app.tenancy.tenants.delete('id-acme')
        await app.tenancy.tenants.purge('id-acme')
        return [...results, globalThis.closedAccount]`,
      expected: ['invoices for made for id-acme', 403, '', 'invoices for own', 'invoices for made for id-globex', 'own']
    }]
  },
  'docs/guide/moving.md': {
    files: { 'migrations/0001_notes.sql': tenantTableSql('notes', 'body text') },
    checks: [{
      run: `
        const { isolation, server } = await app.tenancy.placement(acme.id)
        return [isolation, server, pauseMs > 0, (await app.tenancy.transfer.dropSource(acme.id)).status]`,
      expected: ['database', 'eu', true, 'unchanged']
    }]
  },
  'docs/guide/adopting.md': {
    files: { 'migrations/0000_init.sql': 'create table notes (body text)' },
    sql: "create schema acme; create table acme.notes (body text); insert into acme.notes values ('Kept')",
    checks: [{
      run: `const acme = await app.tenancy.tenants.findBySlug('acme')
        return await app.tenancy.run(acme, ({ db }) => db.execute('select body from notes'))`,
      expected: [{ body: 'Kept' }]
    }]
  },
  'docs/guide/contexts.md': {
    files: { 'auth.js': AUTH },
    generatesMigrations: true,
    checks: [{
      run: `const acme = ${ACME}
        await app.tenancy.run(acme, ({ db }) => db.insert(teams).values({ slug: 'red', members: ['ann'] }))
        const [project] = await addProject(acme.id, 'red')
        const job = await app.tenancy.run(acme, ({ withContext }) =>
          withContext({ team: 'red', project: project.id }, () => app.tenancy.serialize()))
        const addTask = 'POST /teams/red/projects/1/tasks'
        return [
          await app.tenancy.runSerialized(job, async ({ context, db }) => [context.team.slug, await db.$count(tasks)]),
          JSON.parse(await ask('acme.localhost', addTask, { ${asUser({ id: 'ann' })}, payload: { title: 'Plan' } })),
          await ask('acme.localhost', 'GET /teams/red/projects', { ${asUser({ id: 'bob' })} })
        ]`,
      expected: [['red', 0], [{ id: 1, projectId: 1, title: 'Plan', tenantId: 'id-acme' }], 403]
    }]
  },
  'docs/guide/data-migrations.md': {
    files: { 'migrations/0000_pages.sql': 'create table pages (title text)' },
    app: `
      import Fastify from 'fastify'
      import tenancy from 'fastify-tenancy'
      import tenantDatabase from 'fastify-tenancy/database'

      const app = Fastify()
      await app.register(tenancy, { centralDomains: ['localhost'] })
      await app.register(tenantDatabase, { url: process.env.DATABASE_URL, migrations: './migrations' })`,
    checks: [{
      run: `return await app.tenancy.run(${ACME}, ({ db }) => db.execute('select title from pages'))`,
      expected: [{ title: 'Welcome to acme' }]
    }]
  },
  'docs/guide/database.md': {
    generatesMigrations: true,
    checks: [{
      run: `${ACME}; ${GLOBEX}
        const read = async (host) => JSON.parse(await ask(host, 'GET /notes')).map(({ body }) => body)
        await ask('acme.localhost', 'POST /notes/pair')
        return [await read('acme.localhost'), await read('globex.localhost')]`,
      expected: [['Welcome', 'One', 'Two'], ['Welcome']]
    }]
  },
  'docs/guide/guards.md': {
    files: { 'auth.js': AUTH },
    checks: [{
      run: `await app.tenancy.tenants.create({ id: 'id-acme', slug: 'acme', data: { plan: 'pro' } })
        return [
          await ask('acme.example.com', 'GET /reports', { ${asUser({ tenantId: 'id-acme' })} }),
          await ask('acme.example.com', 'GET /reports', { ${asUser({ tenantId: 'id-globex' })} })
        ]`,
      expected: ['reports', 403]
    }]
  },
  'docs/guide/identification.md': {
    files: { 'api-keys.js': "export const findTenantIdByApiKey = async (key) => ({ 'key-1': 'id-acme' })[key]" },
    checks: [{
      run: `${ACME}
        return [
          await ask('example.com', 'GET /t/acme/me'),
          await ask('example.com', 'POST /webhook', { headers: { 'x-org': 'id-acme' } }),
          await ask('example.com', 'GET /api/me', { headers: { 'x-api-key': 'key-1' } })
        ]`,
      expected: ['acme', 'acme', 'acme']
    }]
  },
  'docs/guide/jobs.md': {
    checks: [{
      run: `const acme = ${ACME}
        const answer = await ask('acme.example.com', 'POST /subscribe', { payload: { to: 'team@acme.example' } })
        const { errors } = JSON.parse(await ask('acme.example.com', 'GET /mail'))
        return await app.tenancy.run(acme, async ({ queue }) => [
          answer, (await queue('mail').getJob('invoice:1')).data,
          (await queue('mail').getJobSchedulers()).length, errors
        ])`,
      expected: ['subscribed', { to: 'team@acme.example' }, 1, []]
    }]
  },
  'docs/guide/limits.md': {
    checks: [{
      run: `const acme = ${ACME}
        const answers = []
        for (let count = 0; count < 4; count++) answers.push(await ask('acme.example.com', 'POST /invitations'))
        await upgrade(acme.id)
        answers.push(await ask('acme.example.com', 'POST /invitations'))
        for (let count = 0; count < 2; count++) {
          await app.tenancy.run(acme, () => Promise.all([sendInvoice({ id: 1 }, { send () {} }), removeMember({ id: 1 })]))
        }
        return [...answers.slice(2), JSON.parse(await ask('acme.example.com', 'GET /usage'))]`,
      expected: [
        '{"seats":3}', 429, '{"seats":4}', { requests: 6, databaseMs: 0, jobs: 0, emails: 1, seats: 3, storageBytes: 0 }
      ]
    }]
  },
  'docs/guide/kysely-and-knex-migrations.md': {
    checks: [[{ body: 'Welcome to acme' }], []].map((expected) => ({
      run: `return (await app.tenancy.run(${ACME}, ({ pg }) => pg.query('select body from notes'))).rows`,
      expected
    }))
  },
  'docs/guide/links.md': {
    checks: [{
      run: `${ACME}
        await app.tenancy.tenants.create({ slug: 'bolt', domains: ['bolt.example'] })
        return JSON.parse(await ask('acme.example.com', 'GET /menu'))`,
      expected: {
        reports: 'https://acme.example.com/reports?year=2026',
        partner: 'https://bolt.example/reports',
        signup: 'https://example.com/signup',
        project: 'https://acme.example.com/projects/a%2Fb'
      }
    }]
  },
  'docs/guide/login.md': {
    files: { 'users.js': USERS },
    checks: [{
      run: `${ACME}
        const heard = []
        app.tenancy.on('handoff', ({ userId, impersonatorId }) => heard.push([userId, impersonatorId]))
        const link = await impersonate({ redirect: (url) => new URL(url) }, 'id-acme', 1, 'support-7')
        await ask(link.host, 'GET ' + link.pathname + link.search)
        return heard`,
      expected: [['1', 'support-7']]
    }]
  },
  'docs/guide/migrations.md': {
    files: { 'migrations/0000_notes.sql': 'create table notes (body text)' }
  },
  'docs/guide/provisioning.md': {
    files: {
      'billing.js': `
        const plans = new Map()
        export const billing = {
          plans,
          hasCustomer: async (id) => plans.has(id),
          createCustomer: async (id, plan) => plans.set(id, plan),
          deleteCustomer: async (id) => plans.delete(id)
        }`
    },
    checks: [{ run: 'return [billing.plans.size, billing.plans.get(globex.id)]', expected: [1, 'free'] }]
  },
  'docs/guide/redis.md': {
    checks: [{
      run: `${ACME}; ${GLOBEX}
        return [
          await ask('acme.example.com', 'POST /users/1', { payload: { name: 'Ada' } }),
          await ask('globex.example.com', 'POST /users/2', { payload: { name: 'Gus' } })
        ]`,
      expected: ['["user:1"]', '["user:2"]']
    }]
  },
  'docs/guide/resources.md': {
    files: {
      'mailer.js': "export const createMailer = ({ from }) => ({ send: async (to) => from + ' to ' + to, close () {} })"
    },
    checks: [{
      run: `${ACME}
        await ask('acme.example.com', 'POST /visits')
        return [await ask('acme.example.com', 'POST /invite', { payload: { to: 'ann' } }), [...counts]]`,
      expected: ['noreply@acme.example.com to ann', [['id-acme', 1], [null, 1]]]
    }]
  },
  'docs/guide/scopes.md': {
    files: {
      'queue.js': `
        let consumer
        export const queue = { consume (handler) { consumer = handler }, send: (message) => consumer(message) }`
    },
    afterFirstSample: ACME,
    checks: [{
      run: `return [
        await ask('acme.example.com', 'GET /'),
        await ask('acme.example.com', 'POST /invite', { payload: { to: 'team@acme.example' } })
      ]`,
      expected: ['Hello, acme', 'queued']
    }]
  },
  'docs/guide/sharing.md': {
    files: { 'users.js': USERS },
    generatesMigrations: true,
    afterFirstSample: `
      await app.tenancy.run(acme, ({ db }) => db.insert(customers).values({ name: 'Ada' }))
      const north = await tenants.findBySlug('north')
      const sharedAtFirst = await app.tenancy.run(north, ({ db }) => db.select().from(customers))`,
    checks: [{
      run: `return [
        sharedAtFirst.map(({ name, tenantId }) => [name, tenantId === acme.id]),
        JSON.parse(await ask('north.example.com', 'GET /customers')).map(({ name }) => name).sort()
      ]`,
      expected: [[['Ada', true]], ['Ada', 'Walk-in customer']]
    }]
  },
  'docs/guide/storage.md': {
    checks: [{
      run: `const acme = ${ACME}
        await app.tenancy.run(acme, ({ storage }) => storage.disk('public').put('logo.png', 'A logo'))
        await ask('acme.localhost', 'PUT /report', { payload: { text: 'A good quarter' } })
        const logo = new URL(await ask('acme.localhost', 'GET /logo'))
        return [await ask('acme.localhost', 'GET /report'), await ask(logo.host, 'GET ' + logo.pathname)]`,
      expected: ['A good quarter', 'A logo']
    }]
  },
  'docs/guide/stores.md': {
    sql: `
      create table shops (id serial primary key, slug text unique, domain text unique);
      insert into shops (slug, domain) values ('acme', 'acme.example')`,
    checks: [
      { run: `${ACME}; return (await app.tenancy.tenants.findBySlug('acme')).id`, expected: 'id-acme' },
      {
        run: "const { id, slug } = await app.tenancy.tenants.findByDomain('acme.example'); return [id, slug]",
        expected: ['1', 'acme']
      }
    ]
  },
  'docs/guide/templates.md': {
    checks: [{
      run: `await app.tenancy.tenants.create({ id: 'acme' }); ${GLOBEX}
        const toLines = (page) => page.split('\\n').filter((line) => line !== '')
        return [toLines(await renderFor('acme')), toLines(await ask('globex.example.com', 'GET /'))]`,
      expected: [
        ['<h1>Acme, since 1920</h1>', '<a href="https://acme.example.com/reports">Your reports</a>'],
        ['<h1>globex</h1>', '<a href="http://globex.example.com/reports">Reports</a>']
      ]
    }]
  },
  'docs/guide/testing.md': {
    files: { 'my-store.js': "export { memoryStore as createStore } from 'fastify-tenancy'" }
  },
  'docs/reference/migration-folders.md': {
    files: { 'prisma/migrations/20250101000000_init/migration.sql': 'CREATE TABLE "Note" ("body" TEXT)' },
    checks: [{
      run: `return await app.tenancy.run(${ACME}, ({ db }) => db.execute('select count(*)::int from "Note"'))`,
      expected: [{ count: 0 }]
    }]
  }
}
