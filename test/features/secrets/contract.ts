// What secrets do on every writable store. Two apps on one store stand for two processes.
import { code, until } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { KEY, NEW_KEY, secretsApp, withoutNotifications } from './support.js'

/** `createStores` resolves to a function that connects to a new, empty store. */
export function testSecretsContract (t, createStores) {
  async function prepare (t) {
    const connect = await createStores()
    const join = (options = {}) => secretsApp(t, { store: connect(), seed: false, ...options })
    const joinDeaf = (ttl) => join({ store: withoutNotifications(connect()), core: { lookupCache: { ttl } } })
    return { one: await secretsApp(t, { store: connect() }), join, joinDeaf }
  }

  t.test('two tenants keep different values under one name, and the store has neither', async (t) => {
    const { one, join } = await prepare(t)
    await one.set('A', 'api', 'value of A')
    await one.set('B', 'api', 'value of B')
    await one.set('A', 'constructor', ' \0 é 😀\n')
    const two = await join()
    t.strictSame(await two.readAll('A'), { api: 'value of A', constructor: ' \0 é 😀\n' })
    t.strictSame(await two.readAll('B'), { api: 'value of B' })
    for (const name of ['constructor', 'toString', 'API']) t.equal(await two.get('B', name), undefined)
    t.notMatch(JSON.stringify(await one.store.list({ limit: 10 })), 'value of')
    t.strictSame([await one.remove('A', 'api'), await one.remove('A', 'api')], [true, false])
    t.strictSame([await one.names('A'), await one.get('B', 'api')], [['constructor'], 'value of B'])
  })

  t.test('a changed or deleted secret gives its tenant fresh resources in every process', async (t) => {
    const { one, join, joinDeaf } = await prepare(t)
    await one.set('A', 'api', 'first')
    const others = [await join(), await joinDeaf(100)]
    for (const each of [one, ...others]) t.strictSame(await each.getClient('A'), { key: 'first' })
    const clientOfB = await others[1].getClient('B')
    await one.set('A', 'api', 'second')
    t.strictSame(await one.getClient('A'), { key: 'second' })
    for (const each of others) await until(async () => (await each.getClient('A')).key === 'second')
    await one.remove('A', 'api')
    for (const each of [one, ...others]) {
      await until(async () => (await each.getClient('A')).key === undefined)
      await until(() => each.closed.includes('first') && each.closed.includes('second'))
    }
    t.equal(await others[1].getClient('B'), clientOfB)
  })

  t.test('writes from two processes and a rotation, all at once, lose nothing', async (t) => {
    const { one, join } = await prepare(t)
    const names = Array.from({ length: 12 }, (_, index) => `name${index}`)
    for (const name of [...names, 'untouched']) await one.set('A', name, 'old')
    const [two, three] = [await join({ keys: [NEW_KEY, KEY] }), await join({ keys: [NEW_KEY, KEY] })]
    await Promise.all(names.flatMap((name, index) =>
      [index % 3 === 0 ? three.remove('A', name) : two.set('A', name, `new ${name}`), three.rotate('A')]))
    const kept = names.filter((_, index) => index % 3 !== 0).map((name) => [name, `new ${name}`])
    const onlyNew = await join({ keys: [NEW_KEY] })
    t.strictSame(await onlyNew.readAll('A'), { ...Object.fromEntries(kept), untouched: 'old' })
  })

  t.test('a wrong key is a clear error, and destroys nothing', async (t) => {
    const { one, join } = await prepare(t)
    await one.set('A', 'api', 'kept')
    const before = await one.readStored('A')
    const wrong = await join({ keys: [NEW_KEY] })
    const message = /^The secret "api" cannot be decrypted. Its key has the id [0-9a-f]{12}, .* Add that key/
    await t.rejects(wrong.get('A', 'api'), { ...code('SECRET_UNREADABLE'), message })
    await t.rejects(wrong.getClient('A'), code('SECRET_UNREADABLE'))
    await wrong.set('A', 'other', 'x')
    hasFields(t, await wrong.rotate('A'), { reencrypted: 0, unreadable: [{ name: 'api' }] })
    t.strictSame(await wrong.names('A'), ['api', 'other'])
    await wrong.remove('A', 'other')
    t.strictSame(await one.readStored('A'), before)
    t.equal(await (await join()).get('A', 'api'), 'kept')
    await wrong.set('A', 'api', 'set again')
    t.strictSame(await wrong.getClient('A'), { key: 'set again' })
  })

  t.test('secrets outlast every change of the record but a purge', async (t) => {
    const { one: { tenants, set, get, readStored } } = await prepare(t)
    for (const id of ['A', 'B']) await set(id, 'api', `of ${id}`)
    await tenants.update('A', { slug: 'renamed', data: { plan: 'pro' }, parentId: 'B' })
    await tenants.startMaintenance('A')
    for (const method of ['suspend', 'delete', 'restore', 'activate', 'provision']) await tenants[method]('A')
    t.equal(await get('A', 'api'), 'of A')
    await tenants.delete('A')
    await tenants.purge('A')
    t.strictSame([await readStored('A'), await get('B', 'api')], [undefined, 'of B'])
  })

  t.test("a purged tenant's held scope reaches neither its secrets nor its successor's", async (t) => {
    const { one, joinDeaf } = await prepare(t)
    await one.set('A', 'api', 'of the first')
    const hold = async (app) => {
      const { secrets } = await app.holdScope('A')
      await secrets.get('api')
      return secrets
    }
    const local = await hold(one)
    const [deafReader, deafWriter] = [await hold(await joinDeaf(0)), await hold(await joinDeaf())]
    // This one still has the tenant in its lookup cache, and has yet to read its secrets.
    const { secrets: unread } = await (await joinDeaf()).holdScope('A')
    await one.tenants.delete('A')
    await one.tenants.purge('A', { releaseId: true })
    await t.rejects(deafReader.get('api'), code('NOT_FOUND'))
    await one.tenants.create({ id: 'A' })
    t.strictSame(await one.names('A'), [])
    await one.set('A', 'api', 'of the second')
    for (const secrets of [local, deafReader, unread, deafWriter]) {
      if (secrets !== deafWriter) await t.rejects(secrets.names(), code('NOT_FOUND'))
      await t.rejects(secrets.set('api', 'planted'), code('NOT_FOUND'))
      await t.rejects(secrets.delete('api'), code('NOT_FOUND'))
      await t.rejects(secrets.get('api'), code('NOT_FOUND'))
    }
    t.strictSame(await one.readAll('A'), { api: 'of the second' })
  })

  t.test('a held scope that missed the purge cannot write to what remains of the record', async (t) => {
    const { one, joinDeaf } = await prepare(t)
    const { secrets } = await (await joinDeaf()).holdScope('A')
    await one.tenants.delete('A')
    await one.tenants.purge('A')
    await t.rejects(secrets.get('api'), code('NOT_FOUND'))
    await t.rejects(secrets.set('api', 'planted'), code('NOT_FOUND'))
    t.equal(await one.readStored('A'), undefined)
  })
}
