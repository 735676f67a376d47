import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { DATABASE_APP, memoryApp, MIGRATIONS, project, until } from './project.js'
import { onTerminal, options } from './pseudo-terminal.js'

t.jobs = 2

const APP = memoryApp(`
  app.tenancy.addResource('mailer', {
    open: (tenant) => { console.log('opened'); return { from: tenant.slug } },
    close: () => console.log('closed')
  })
  app.tenancy.addResource('fetch', { open: () => 'mine' })
  await tenants.create({ id: 'c3', slug: 'gone' })
  await tenants.delete('c3')
  await tenants.suspend('b2')
  app.addHook('onClose', async () => console.log('app closed'))
  process.on('SIGINT', () => process.exit(7))`)

async function pipe (made, input, ...args) {
  const { child, ended } = made.start('repl', ...args)
  child.stdin.on('error', () => {}).end(input)
  return await ended
}

t.test('each line runs as the tenant, with its own rows, after the line before has finished', async (t) => {
  const env = { DATABASE_URL: await (await testPostgres(t)).newDatabase() }
  const made = await project(t, { 'app.js': DATABASE_APP, ...MIGRATIONS }, { peers: ['drizzle-orm'], env })
  for (const slug of ['acme', 'bolt']) await made.cli('create', slug, '--isolation', 'row')
  const lines = [
    "\uFEFFconst { sql } = await import('drizzle-orm')",
    "void await pg.query('insert into notes (body) select $1 from pg_sleep(0.1)', [tenant.slug + '!'])",
    '',
    'const rows = await db.execute(',
    '  sql`select body from notes order by 1`',
    ')',
    'rows.map(({ body }) => body).join()',
    "(await tenancy.pg.query('select count(*)::int from notes')).rows[0].count",
    'await new Promise((resolve) => setTimeout(() => resolve(app.tenancy.current.slug)))',
    "(await central.pg.query('select * from plans')).rowCount"
  ]
  for (const slug of ['acme', 'bolt']) {
    const result = await pipe(made, lines.join('\r\n'), '--tenant', ` ${slug.toUpperCase()}`)
    t.strictSame(result, { code: 0, stdout: `'${slug},${slug}!'\n2\n'${slug}'\n0\n`, stderr: '' })
  }
})

t.test('a resource opens when it is first used and closes at the end, and no global is replaced', async (t) => {
  const made = await project(t, { 'app.js': APP })
  const input = `tenant.id
    mailer
    [typeof fetch, scope.fetch, url('/x')]
    const owner = await Promise.resolve(5)
    creator = owner + 1
    (await tenancy.tenants.update(tenant.id, { data: { tags: ['x'] } })).data`
  const { code, stdout } = await pipe(made, input, '--tenant', 'acme')
  t.equal(code, 0)
  t.strictSame(stdout.trim().split('\n').slice(0, 6), [
    "'a1'", 'opened', "{ from: 'acme' }", "[ 'function', 'mine', 'https://acme.example.com/x' ]", '6',
    "{ tags: [ 'x' ] }"
  ])
  t.strictSame(stdout.trim().split('\n').slice(6).sort(), ['app closed', 'closed'])
})

t.test('from a pipe, the first error stops the rest, closes the app and fails the command', async (t) => {
  const made = await project(t, { 'app.js': APP })
  const failing = [
    ['missing', /ReferenceError: missing is not defined(?!.*node:repl)/s],
    ["await Promise.reject(new Error('late \\x1b[2J postgres://u:hunter2@h'))", /late \\u\{1b\}\[2J postgres:\/\/u:\*\*\*@h/],
    ['let = = 1', /SyntaxError/],
    ["Promise.reject(new Error('unheard')); await new Promise((resolve) => setTimeout(resolve, 50))", /unheard/]
  ]
  for (const [line, stdout] of failing) {
    const result = await pipe(made, `${line}\nconsole.log('went' + ' on')\n`, '--tenant', 'acme')
    hasFields(t, result, { code: 1, stdout }, line)
    t.strictSame([result.stdout.includes('went on'), result.stdout.includes('app closed')], [false, true])
  }
  hasFields(t, await pipe(made, 'if (true) {\n', '--tenant', 'acme'), { code: 1, stderr: /middle of a statement/ })
  hasFields(t, await pipe(made, '1\n.exit\n2\n', '--tenant', 'acme'), { code: 0, stdout: '1\napp closed\n' })
})

const CHAIN = [
  'const query = { where (id) { this.id = id; return this }, then (go) { go("deleted " + (this.id ?? "all")) } }',
  'await query',
  '  // only one',
  '',
  '  .where(7)',
  'if (!tenant) { 1 }',
  "else { 'other' + 'wise' }"
]

t.test('from a pipe, a statement that goes on in the next line is run whole', async (t) => {
  const made = await project(t, { 'app.js': APP })
  const input = [...CHAIN, '', '({ a: 1 })', '// the end', '', '.exit', '2'].join('\n')
  hasFields(t, await pipe(made, input, '--tenant', 'acme'), {
    code: 0, stdout: "'deleted 7'\n'otherwise'\n{ a: 1 }\napp closed\n"
  })
})

t.test('from a pipe, what the REPL itself would pass over fails the command', async (t) => {
  const made = await project(t, { 'app.js': APP, 'script.js': "console.log('went on')" })
  for (const [input, stderr] of [
    ["await Promise.reject()\n'went on'", /A statement failed/],
    [".load script.js\n'went on'", /only command that a pipe may give is .exit/],
    [".exitt\n'went on'", /is not a statement/],
    ['new Promise((resolve) => setTimeout(resolve, 60_000))', /Put await before it/]
  ]) {
    const result = await pipe(made, input, '--tenant', 'acme')
    hasFields(t, result, { code: 1, stderr }, input)
    t.notMatch(result.stdout, /went on/)
  }
})

t.test('on a terminal, pasted statements run whole and in order, until .exit', options, async (t) => {
  const terminal = onTerminal(await project(t, { 'app.js': APP }), 'repl', '--tenant', 'acme')
  await terminal.sees('acme> ')
  terminal.type([
    "await new Promise((resolve) => setTimeout(resolve, 100, 'fir' + 'st'))",
    ...CHAIN,
    "({ [Symbol.for('nodejs.util.inspect.custom')] () { throw new Error('un' + 'printable') } })",
    "'as ' + await Promise.resolve(tenancy.current.id)",
    '.exit',
    "console.log('went' + ' on')\r"
  ].join('\r'))
  const result = await terminal.ended
  hasFields(t, result, { code: 0, stdout: /first.*deleted 7.*otherwise.*unprintable.*as a1.*app closed/s })
  t.notMatch(result.stdout, /deleted all|went on/)
})

t.test('without --tenant there is no tenant, and a tenant that cannot be entered is refused', async (t) => {
  const made = await project(t, { 'app.js': APP })
  hasFields(t, await pipe(made, 'tenancy.current\nscope.mailer'), { code: 1, stdout: /^null\n.*FST_TENANCY_NO_TENANT/s })
  hasFields(t, await pipe(made, '1', '--tenant', 'nobody'), { code: 1, stdout: 'app closed\n', stderr: /No tenant has/ })
  hasFields(t, await pipe(made, '1', '--tenant', 'gone'), { code: 1, stdout: 'app closed\n', stderr: /no such tenant/ })
  hasFields(t, await pipe(made, '1', '--json'), { code: 2, stdout: /no option --json/ })
})

t.test('on a terminal it completes names, and outlives errors and Ctrl-C', options, async (t) => {
  const terminal = onTerminal(await project(t, { 'app.js': APP }), 'repl', '--tenant', 'bolt')
  async function enter (keys, expected) {
    terminal.output.stdout = ''
    terminal.type(keys)
    await terminal.sees(expected)
  }
  await terminal.sees('bolt (suspended)> ')
  t.match(terminal.output.stdout, /Variables: .*mailer.*tenant.*scope/)
  await enter('maile\t', 'mailer')
  await enter('.from.toUpperCase()\r', 'BOLT')
  await enter("await Promise.reject(new Error('first' + ' error'))\r", 'first error')
  await enter("void setTimeout(() => { throw new Error('second' + ' error') })\r", 'second error')
  await enter("console.log('wait' + 'ing'); await new Promise(() => {})\r", 'waiting')
  await enter('\x03', 'interrupted')
  await enter("require('fs').writeSync(1, 'loop' + 'ing'); for (;;);\r", 'looping')
  await enter('\x03', 'interrupted')
  await enter("'still ' + await Promise.resolve(tenancy.current.id)\r", 'still b2')
  terminal.type('\x04')
  hasFields(t, await terminal.ended, { code: 0, stdout: /app closed/ })
})

t.test('SIGTERM closes the app, on a terminal and on an open pipe', options, async (t) => {
  const made = await project(t, { 'app.js': APP })
  const terminal = onTerminal(made, 'repl', '--tenant', 'acme')
  await terminal.sees('acme> ')
  terminal.type("process.kill(process.ppid, 'SIGTERM'); await new Promise((go) => setTimeout(go, 500, 6 * 7))\r")
  hasFields(t, await terminal.ended, { code: 143, stdout: /42.*app closed/s })

  const { child, output, ended } = made.start('repl', '--tenant', 'acme')
  child.stdin.write('tenant.slug\n')
  await until(() => output.stdout.includes('acme'))
  child.kill('SIGTERM')
  hasFields(t, await ended, { code: 143, stdout: /app closed/ })
})

t.test("a tenant's secrets are masked in results and errors, and console.log shows one on purpose", async (t) => {
  const values = ['sk-canary-0123', 'q7z', 'a"b\\canary-4567', `BEGIN\n${'canary-line-of-a-key\n'.repeat(6)}END`]
  const made = await project(t, {
    'app.js': memoryApp(`
      await app.register(import('fastify-tenancy/secrets'), { keys: ['${Buffer.alloc(32, 200).toString('base64')}'] })
      for (const [index, value] of ${JSON.stringify(values)}.entries()) {
        await app.tenancy.run('a1', ({ secrets }) => secrets.set('n' + index, value))
      }`)
  })
  const lines = values.flatMap((_, index) => [`await secrets.get('n${index}')`, '({ client: { key: _ } })'])
  const masked = await pipe(made, `${lines.join('\n')}\nthrow new Error(await secrets.get('n0'))`, '--tenant', 'acme')
  hasFields(t, masked, { code: 1, stdout: /^'\*\*\*'\n\{ client: \{ key: '\*\*\*' \} \}\n.*Error: \*\*\*/s })
  t.notMatch(masked.stdout, /canary|q7z/)
  t.equal((await pipe(made, "console.log(await secrets.get('n0'))", '--tenant', 'acme')).stdout, `${values[0]}\n`)
})

t.test('a secret that the app read as it booted is masked too, also if the boot fails', async (t) => {
  const made = await project(t, {
    'app.js': memoryApp(`
      await app.register(import('fastify-tenancy/secrets'), { keys: ['${Buffer.alloc(32, 200).toString('base64')}'] })
      await app.tenancy.run('a1', ({ secrets }) => secrets.set('key', 'canary-at-boot'))
      app.decorate('client', { note: await app.tenancy.run('a1', ({ secrets }) => secrets.get('key')) })
      if ((await import('node:fs')).existsSync('fail')) throw new Error('The API refused ' + app.client.note)
      globalThis.client = app.client`)
  })
  hasFields(t, await pipe(made, 'client', '--tenant', 'acme'), { code: 0, stdout: "{ note: '***' }\n" })
  await made.write({ fail: '' })
  hasFields(t, await made.cli('list'), { code: 1, stderr: /The API refused \*\*\*/ })
})
