import t from 'tap'
import { byPath, memoryStore } from '../../../plugins/tenancy.js'
import { ask, buildApp, code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'

/** A owns north and south, and north has the branch dock. */
async function familyApp (t, options = {}) {
  const app = await buildApp(t, options)
  const { tenants } = app.tenancy
  for (const [id, parentId] of [
    ['north', 'A'],
    ['south', 'A'],
    ['dock', 'north']
  ]) {
    await tenants.create({ id, parentId })
  }
  const who = async ({ tenancy }) => `${tenancy.creator.id} of ${tenancy.owner.id}`
  const config = { tenancy: { identify: [byPath()] } }
  app
    .get('/', who)
    .get('/t/:tenant', { config }, who)
    .get('/o/:owner/:tenant', { config }, who)
    .get('/t/:tenant/repos/:owner', { config }, who)
  return { app, tenants, ownerOf: (id) => app.tenancy.run(id, (scope) => scope.owner.id) }
}

t.test('the owner is the root of the family, however the tenant is entered', async (t) => {
  const { app, tenants } = await familyApp(t)
  const { tenancy } = app
  const seen = []
  tenancy.addResource('report', { open: (_tenant, scope) => scope.owner.id })
  tenancy.addProvisioner('spy', {
    provision: (scope) => seen.push(scope.owner.id),
    purge: (scope) => seen.push(scope.owner.id)
  })
  t.strictSame(
    [await ask(app, 'dock.app.test'), await ask(app, 'a.example'), await ask(app, 'app.test', '/t/south')],
    ['dock of A', 'A of A', 'south of A']
  )
  t.strictSame(await tenancy.run('dock', (scope) => [scope.report, tenancy.owner.id, tenancy.creator.id]), [
    'A', 'A', 'dock'
  ])
  t.equal(await tenancy.runSerialized(await tenancy.run('dock', tenancy.serialize), (scope) => scope.owner.id), 'A')
  await tenants.create({ id: 'new', parentId: 'dock' })
  await tenants.delete('new')
  await tenants.purge('new')
  t.strictSame(seen, ['A', 'A'])
  t.throws(() => tenancy.owner, code('NO_TENANT'))
  t.strictSame((await tenants.descendants('A')).map(({ id }) => id), ['north', 'south', 'dock'])
  await t.rejects(tenants.descendants('nobody'), code('NOT_FOUND'))
})

t.test('a route that names an owner serves only that owner\'s family', async (t) => {
  const { app } = await familyApp(t)
  for (const [host, url, answer] of [
    ['app.test', '/o/a/dock', 'dock of A'],
    ['app.test', '/o/A/NORTH', 'north of A'],
    ['app.test', '/o/a/a', 'A of A'],
    ['a.example', '/o/a/dock', 'dock of A'],
    ['app.test', '/o/b/dock', '403 MISMATCH'],
    ['app.test', '/o/a/b', '403 MISMATCH'],
    ['app.test', '/o/north/dock', '403 MISMATCH'],
    ['app.test', '/o/nobody/dock', '403 MISMATCH'],
    ['app.test', '/o//dock', '403 MISMATCH'],
    ['app.test', '/o/a/nobody', '404 NOT_FOUND'],
    ['a.example', '/o/b/b', '403 MISMATCH'],
    ['north.app.test', '/t/south', '403 MISMATCH'],
    ['north.app.test', '/t/dock', 'dock of A'],
    ['app.test', '/t/dock/repos/anyone', 'dock of A']
  ]) { t.equal(await ask(app, host, url), answer, host + url) }
})

t.test('a move takes the descendants along, from the next request', async (t) => {
  const { app, tenants, ownerOf } = await familyApp(t)
  const events = []
  app.tenancy.on('updated', ({ tenant, previous }) => events.push([previous.parentId, tenant.parentId]))
  t.equal(await ask(app, 'a.example', '/t/dock'), 'dock of A')
  await tenants.update('north', { parentId: 'B' })
  await tenants.update('north', { parentId: 'B' })
  t.strictSame(
    [await ask(app, 'a.example', '/t/dock'), await ask(app, 'b.app.test', '/t/dock')],
    ['403 MISMATCH', 'dock of B']
  )
  await tenants.update('north', { parentId: null })
  t.equal(await ownerOf('dock'), 'north')
  t.strictSame(events, [['A', 'B'], ['B', null]])
})

t.test('a cycle, a missing parent and too deep a chain are refused, and change nothing', async (t) => {
  const { tenants, ownerOf } = await familyApp(t)
  await tenants.delete('B')
  for (const parentId of ['A', 'north', 'dock', 'B', 'nobody', '', {}]) {
    await t.rejects(tenants.update('A', { parentId, type: 'x' }), code('INVALID'))
  }
  hasFields(t, await tenants.get('A'), { parentId: null, type: null })
  for (let n = 0; n <= 8; n++) await tenants.create({ id: `d${n}`, parentId: n === 0 ? null : `d${n - 1}` })
  await t.rejects(tenants.create({ parentId: 'd8' }), { ...code('INVALID'), message: /8 ancestors/ })
  await t.rejects(
    tenants.update('A', { parentId: 'd6' }),
    { ...code('INVALID'), message: /8 ancestors/ },
    'its descendants count'
  )
  await tenants.update('A', { parentId: 'd5' })
  t.strictSame([await ownerOf('dock'), await ownerOf('d8')], ['d0', 'd0'])
})

t.test('two processes that move two tenants beneath each other leave no cycle', async (t) => {
  const store = memoryStore()
  const [one, two] = [await buildApp(t, { store }), await buildApp(t, { store }, { seed: false })].map(
    (app) => app.tenancy
  )
  const outcomes = await Promise.allSettled([
    one.tenants.update('A', { parentId: 'B' }),
    two.tenants.update('B', { parentId: 'A' })
  ])
  t.ok(outcomes.some(({ reason }) => reason?.code === 'FST_TENANCY_CONFLICT'), 'both passed the first check')
  t.ok((await one.tenants.list()).some(({ parentId }) => parentId === null))
  await t.resolves(one.each((scope) => scope.owner))
})

t.test('in strict families an ancestor closes its descendants, and opens them again', async (t) => {
  const { app, tenants, ownerOf } = await familyApp(t, { strictFamilies: true })
  const job = await app.tenancy.run('dock', app.tenancy.serialize)
  const answers = async () => [
    await ask(app, 'dock.app.test'),
    await ask(app, 'app.test', '/t/dock'),
    await app.tenancy.runSerialized(job, () => 'ran').catch(({ code }) => code)
  ]
  await tenants.suspend('A')
  t.strictSame(await answers(), ['403 SUSPENDED', '403 SUSPENDED', 'FST_TENANCY_SUSPENDED'])
  await tenants.activate('A')
  await tenants.startMaintenance('A')
  t.strictSame(await answers(), ['dock of A', 'dock of A', 'ran'])
  await tenants.delete('north')
  t.strictSame(await answers(), ['404 NOT_FOUND', '404 NOT_FOUND', 'FST_TENANCY_NOT_FOUND'])
  t.strictSame(
    [await ask(app, 'south.app.test'), await ownerOf('dock')],
    ['south of A', 'A'],
    'siblings and scripts go on'
  )
  await t.rejects(tenants.purge('north'), { ...code('CONFLICT'), message: /"dock"/ })
  await tenants.restore('north')
  t.strictSame(await answers(), ['dock of A', 'dock of A', 'ran'])

  await tenants.delete('north')
  await tenants.update('dock', { parentId: 'south' })
  await tenants.purge('north')
  t.equal(await ask(app, 'dock.app.test'), 'dock of A')
  await t.rejects(tenants.update('dock', { sharing: 'shard' }), code('INVALID'))
  hasFields(t, await tenants.update('dock', { sharing: ' Shared ' }), { sharing: /^shared$/ })
})

t.test('otherwise a status is one tenant\'s alone, and a purge makes its children owners', async (t) => {
  const { app, tenants } = await familyApp(t)
  await tenants.suspend('A')
  await tenants.delete('north')
  t.equal(await ask(app, 'dock.app.test'), 'dock of A')
  await tenants.purge('north', { releaseId: true })
  await tenants.create({ id: 'north', parentId: 'B' })
  t.equal(await ask(app, 'dock.app.test'), 'dock of dock', 'and not the children of a stranger with that id')
  t.strictSame((await tenants.descendants('B')).map(({ id }) => id), ['north'])
})

t.test('a broken chain in a store of the app\'s own', async (t) => {
  const rows = {
    x: { id: 'x', parentId: 'y' },
    y: { id: 'y', parentId: 'x' },
    lost: { id: 'lost', parentId: 'gone' },
    a: { id: 'a' },
    b: { id: 'b', parentId: 'a' }
  }
  const find = ({ value }) => rows[value]
  async function answers (options) {
    const app = await buildApp(t, { store: { find }, ...options }, { seed: false })
    app.get('/', async (request) => request.tenant.id).get('/owner', async (request) => request.tenancy.owner.id)
    return [
      await ask(app, 'x.app.test'),
      await ask(app, 'x.app.test', '/owner'),
      await ask(app, 'lost.app.test', '/owner')
    ]
  }
  t.strictSame(await answers({}), ['x', '409 INVALID_HIERARCHY', 'lost'])
  t.strictSame(await answers({ strictFamilies: true }), Array(3).fill('409 INVALID_HIERARCHY'))

  const under = async (store) =>
    (await (await buildApp(t, { store }, { seed: false })).tenancy.tenants.descendants('a')).map(({ id }) => id)
  await t.rejects(under({ find }), { ...code('UNSUPPORTED'), message: /childrenOf/ })
  t.strictSame(await under({ find, list: () => Object.values(rows) }), ['b'])
  t.strictSame(
    await under({ find, childrenOf: () => Object.values(rows) }),
    ['b'],
    'a store that answers with strangers is not believed'
  )
})
