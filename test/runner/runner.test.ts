import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { query, testPostgres } from '../helpers/postgres.js'
import { runFile } from './run-file.js'
import { isUnit, ROOT } from './suites.js'

const run = (code: string) =>
  runFile(['--input-type=module', '--eval', `import t from 'tap'; ${code}`], {
    cwd: ROOT, signal: new AbortController().signal
  })

t.test('assertions are counted, and a file that crashes or runs no test has failed', async (t) => {
  for (const [code, expected] of [
    ["t.pass(); t.test('a', { skip: 'install it' }, () => {})", { passed: 1, failed: 0, skips: ['install it'] }],
    ["t.pass(); t.fail('first'); t.fail('second')", { passed: 1, failed: 2, details: /first[^]*second/ }],
    ["t.pass(); process.kill(process.pid, 'SIGKILL')", { failed: 1, details: /SIGKILL/ }],
    ['', { passed: 0, failed: 1, details: /no test/ }]
  ]) {
    hasFields(t, await run(code), expected, code)
  }
})

t.test('a file that starts a server or a process, itself or through a helper, is not a unit test', async (t) => {
  const files = ['test/helpers/fields.test.ts', 'test/stores/postgres.test.ts', 'test/testing/runners.test.ts']
  t.strictSame(files.map(isUnit), [true, false, false])
})

const skip = process.env.TEST_POSTGRES_URL === undefined && 'only npm test shares a server'

t.test("a test's databases on the shared server end with it, and another's remain", { skip }, async (t) => {
  const other = await testPostgres(t)
  const names = [new URL(other.url).pathname.slice(1)]
  const existing = async () =>
    (await query(other.url, 'select datname from pg_database where datname::text = any ($1::text[])', [names]))
      .map(({ datname }) => datname)
  await t.test('while it runs', async (t) => {
    const { url, newDatabase, uniqueName } = await testPostgres(t)
    await query(url, `create role ${uniqueName('owner')}`)
    for (const each of [url, await newDatabase(`owner ${uniqueName('owner')}`)]) {
      names.push(new URL(each).pathname.slice(1))
    }
    t.equal((await existing()).length, 3)
  })
  t.strictSame(await existing(), [names[0]])
})
