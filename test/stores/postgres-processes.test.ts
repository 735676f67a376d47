import t from 'tap'
import { postgresStore } from '../../plugins/stores/postgres.js'
import { ask, buildApp, code, until, whoami } from '../helpers/app.js'
import { testPostgres } from '../helpers/postgres.js'
import { spawnScript } from '../helpers/process.js'
import { testProxy } from '../helpers/proxy.js'

const server = await testPostgres(t)

/** Resolves once the process has loaded, and before its app boots. */
async function appProcess (t) {
  const { child, exited } = spawnScript(t, new URL('fixtures/app-process.ts', import.meta.url))
  const waiting = new Map()
  const answerTo = (id) => Promise.race([
    new Promise((resolve) => waiting.set(id, resolve)),
    exited.then((how) => ({ error: { message: `The process ended with ${how}` } }))
  ]).then(({ value, error }) => error === undefined ? value : Promise.reject(Object.assign(new Error(), error)))
  child.on('message', (answer) => waiting.get(answer.id)(answer))
  await answerTo(0)
  return {
    exited,
    disconnect: () => child.disconnect(),
    call (command, ...args) {
      child.send({ id: waiting.size, command, args })
      return answerTo(waiting.size)
    }
  }
}

async function booted (t, url, dieAt?) {
  const other = await appProcess(t)
  await other.call('boot', url, dieAt)
  return other
}

t.test('processes that share a database', async (t) => {
  const url = await server.newDatabase()
  const all = await Promise.all([1, 2, 3].map(() => appProcess(t)))
  const [one, two] = all

  t.test('can all boot at once while it is empty', async (t) => {
    await t.resolves(Promise.all(all.map((each) => each.call('boot', url))))
  })

  t.test('give a name that they race for to exactly one tenant', async (t) => {
    for (let round = 0; round < 10; round++) {
      const claim = (n) =>
        round % 2 === 0 ? { slug: `s${round}` } : n === 0 ? { slug: `s${round}` } : { domains: [`s${round}.app.test`] }
      const outcomes = await Promise.allSettled(all.map((each, n) => each.call('tenants', 'create', claim(n))))
      t.strictSame(outcomes.map((outcome) => outcome.reason?.code).sort(), [
        'FST_TENANCY_CONFLICT',
        'FST_TENANCY_CONFLICT',
        undefined
      ])
    }
    t.equal((await one.call('tenants', 'list')).length, 10)
  })

  t.test('see each other\'s changes within a second, whatever they had cached', async (t) => {
    t.equal(await two.call('ask', 'a.example'), '404 NOT_FOUND')
    for (const [change, answer] of [
      [['create', { id: 'A', domains: ['a.example'] }], 'A'],
      [['suspend', 'A'], '403 SUSPENDED'],
      [['activate', 'A'], 'A'],
      [['removeDomain', 'A', 'a.example'], '404 NOT_FOUND']
    ]) {
      await one.call('tenants', ...change)
      await t.resolves(until(async () => await two.call('ask', 'a.example') === answer, 1000), change[0])
    }
  })

  t.test('revoke a held scope when another purges its tenant', async (t) => {
    const app = await buildApp(t, { store: postgresStore({ url }) }, { seed: false })
    let purged = false
    app.tenancy.on('purged', () => { purged = true }, { remote: true })
    app.tenancy.addResource('mailer', { open: ({ id }) => `mailer of ${id}` })
    await one.call('tenants', 'create', { id: 'held' })
    const scope = await app.tenancy.run('held', (scope) => {
      t.teardown(scope.hold())
      return scope
    })
    t.equal(scope.mailer, 'mailer of held')
    await one.call('tenants', 'delete', 'held')
    await one.call('tenants', 'purge', 'held')
    await until(() => purged)
    t.throws(() => scope.mailer, code('NOT_FOUND'))
  })
})

t.test('a creation that is killed is never served, and provision() finishes it', async (t) => {
  const url = await server.newDatabase()
  const app = await buildApp(t, { store: postgresStore({ url }) }, { seed: false })
  const ran = {}
  for (const name of ['first', 'second']) {
    app.tenancy.addProvisioner(name, { provision: ({ tenant }) => { (ran[tenant.id] ??= []).push(name) } })
  }
  app.get('/', whoami)

  await Promise.all(['before first', 'after first', 'before second', 'after second'].map(async (moment) => {
    const id = moment.replace(' ', '-')
    const doomed = await booted(t, url, moment)
    await t.rejects(doomed.call('tenants', 'create', { id }), /ended with SIGKILL/)
    t.equal(await ask(app, `${id}.app.test`), '503 UNAVAILABLE')
    await t.rejects(app.tenancy.tenants.create({ slug: id }), code('CONFLICT'))
    await app.tenancy.tenants.provision(id)
    t.equal(await ask(app, `${id}.app.test`), id)
    t.strictSame(ran[id], moment.endsWith('first') ? ['first', 'second'] : ['second'])
  }))
})

t.test('after app.close() the process exits by itself, whatever state the server is in', async (t) => {
  await Promise.all(['resume', 'stall', 'cut', 'forget'].map(async (state) => {
    const proxy = await testProxy(t, await server.newDatabase())
    const other = await booted(t, proxy.url)
    await other.call('tenants', 'create', { id: 'a' })
    proxy[state]()
    await other.call('ask', 'a.app.test')
    await other.call('close')
    let status
    other.exited.then((how) => { status = how })
    other.disconnect()
    await until(() => status !== undefined, 10_000)
    t.equal(status, 0, state)
  }))
})
