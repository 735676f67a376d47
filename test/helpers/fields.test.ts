import { inspect, isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { hasFields } from './fields.js'

/** Reports the comparison's result instead of failing the test. */
const accepts = (actual, expected) => hasFields({ strictSame: isDeepStrictEqual }, actual, expected)

t.test('other fields are ignored at any depth, and a pattern stands for a string', async (t) => {
  hasFields(t, [{ id: 1, owner: { name: 'Ann', age: 3 }, tags: [] }], [{ owner: { name: /^A/ }, tags: [] }])
  hasFields(t, new Error('outer', { cause: new Error('inner') }), { cause: { message: 'inner' } })
})

t.test('what t.has and t.match let through is refused', async (t) => {
  for (const [actual, expected] of [
    [{ pending: ['a'] }, { pending: [] }],
    [[{ id: 1 }, { id: 2 }], [{ id: 1 }]],
    [[], [{}]],
    [{ id: '1' }, { id: 1 }],
    [{ id: 10 }, { id: /1/ }],
    [{ status: 'inactive' }, { status: 'active' }],
    [{ ok: 0 }, { ok: false }],
    [{}, { parentId: null }],
    [{ at: new Date(1) }, { at: new Date(2) }],
    [null, {}]
  ]) {
    t.equal(accepts(actual, expected), false, `${inspect(actual)} is not ${inspect(expected)}`)
  }
})
