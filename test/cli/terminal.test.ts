import t from 'tap'
import { hasFields } from '../helpers/fields.js'
import { testPostgres } from '../helpers/postgres.js'
import { DATABASE_APP, memoryApp, MIGRATIONS, project } from './project.js'
import { onTerminal, options } from './pseudo-terminal.js'

t.jobs = 2

t.test('purge asks first, and only a yes goes on', options, async (t) => {
  const made = await project(t, {
    'app.js': memoryApp(
      "await tenants.delete('a1'); app.tenancy.addProvisioner('x', { purge: () => console.log('DESTROYED') })"
    )
  })
  for (const [keys, code] of [['\n', 1], ['no\n', 1], ['\x04', 1], ['\x03', 130], [' Yes \n', 0]]) {
    const terminal = onTerminal(made, 'purge', 'acme')
    await terminal.sees('Go on? [y/N]')
    terminal.type(keys)
    const ended = await terminal.ended
    hasFields(t, ended, { code, stdout: /destroys.*\s+acme \(id a1\)/ }, JSON.stringify(keys))
    t.equal(ended.stdout.includes('DESTROYED'), code === 0)
  }
})

t.test('a bar shows progress on a terminal only, and Ctrl-C lets the running tenant finish', options, async (t) => {
  const made = await project(t, {
    'app.js': memoryApp(),
    'wait.js': `import { existsSync } from 'node:fs'
      export default async () => { console.log('begun'); while (!existsSync('go')) await new Promise((resolve) => setTimeout(resolve, 20)) }`
  })
  const terminal = onTerminal(made, 'run', 'wait.js', '--concurrency', '1')
  await terminal.sees('begun')
  terminal.type('\x03')
  await terminal.sees('Stopping')
  await made.write({ go: '' })
  hasFields(t, await terminal.ended, { code: 130, stdout: /\[#{12}-{12}\] 1\/2\r.\[Kacme +done\s+bolt +skipped/ })
  hasFields(t, await made.cli('run', 'wait.js'), { code: 0, stdout: /^begun\nbegun\nacme/, stderr: /^$/ })
})

t.test('a rollback does not go on if the plan changed while the question stood', options, async (t) => {
  const env = { DATABASE_URL: await (await testPostgres(t)).newDatabase() }
  const step = (name) => ({
    [`tenant/${name}.sql`]: `create table "${name}" ()`,
    [`tenant/${name}.down.sql`]: `drop table "${name}"`
  })
  const made = await project(
    t,
    { 'app.js': DATABASE_APP, ...MIGRATIONS, ...step('0001_a') },
    { peers: ['drizzle-orm'], env }
  )
  await made.cli('create', 'acme')
  const terminal = onTerminal(made, 'rollback')
  await terminal.sees('Go on?')
  await made.write(step('0002_b'))
  await made.cli('migrate')
  terminal.type('y\n')
  hasFields(t, await terminal.ended, { code: 1, stdout: /acme: roll back 0001_a.*no longer holds/s })
  hasFields(t, await made.cli('status'), { code: 0, stdout: /acme +current +0002_b/ })
})
