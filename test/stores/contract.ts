import { storeContract } from '../../plugins/testing.js'
import { code } from '../helpers/app.js'
import { opened, buildRecord, withDomains } from './records.js'

const ids = (records) => records.map(({ id }) => id)
let namespaces = 0

/** The public contract, and what the built-in stores do beyond it. `newStore(t)` gives one that is not open yet. */
export function builtInStoreContract (t, newStore) {
  for (const { name, run } of storeContract(newStore)) t.test(name, run)
  const test = (title, body) =>
    t.test(title, async (t) => await body(t, await opened(t, await newStore(t), `built-in-${++namespaces}`)))

  test('a conflict names what is taken', async (t, store) => {
    await store.insert(buildRecord('a', { domains: ['z.example'] }))
    await store.insert(buildRecord('b'))
    await t.rejects(store.insert(buildRecord('a', { slug: 'free' })), {
      ...code('CONFLICT'),
      message: /^The id "a" is taken$/
    })
    await t.rejects(store.insert(buildRecord('c', { slug: 'a' })), {
      ...code('CONFLICT'),
      message: /^The slug "a" is taken$/
    })
    await t.rejects(store.update('b', withDomains('free.example', 'z.example')), {
      ...code('CONFLICT'),
      message: /^The domain "z\.example" is taken$/
    })
  })

  test('pages are in the order of the ids\' characters, and filtered by status', async (t, store) => {
    const all = ['1', '10', '2', 'A', 'B', '_', 'a', 'a-b', 'ab', 'b', 'é']
    const statuses = ['active', 'suspended', 'deleted']
    for (const [n, id] of [...all.entries()].reverse()) {
      await store.insert(buildRecord(id, { slug: `s${n}`, status: statuses[n % 3] }))
    }
    async function walk (status?) {
      const seen = []
      for (let page; page === undefined || page.length === 3; seen.push(...ids(page))) {
        page = await store.list({ after: seen.at(-1), limit: 3, status })
      }
      return seen
    }
    t.strictSame(await walk(), all)
    t.strictSame(await walk(['suspended']), all.filter((_, n) => n % 3 === 1))
    t.strictSame(await walk(['deleted', 'active', 'active']), all.filter((_, n) => n % 3 !== 1))
    t.strictSame(await walk([]), [])
    t.strictSame(ids(await store.list({ after: 'aa', limit: 2 })), ['ab', 'b'])
  })
}
