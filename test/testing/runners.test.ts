import { execFile } from 'node:child_process'
import path from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'

const root = path.resolve(import.meta.dirname, '../..')

const suite = (runner, afterAll) => `
import assert from 'node:assert/strict'
import { test, ${afterAll} } from '${runner}'
import Fastify from 'fastify'
import tenancy, { memoryStore } from 'fastify-tenancy'
import { storeContract, testKit } from 'fastify-tenancy/testing'

const app = Fastify()
await app.register(tenancy, { centralDomains: ['app.test'] })
let cached
app.get('/name', async (request) => cached ??= request.tenant.data.name)
const kit = await testKit(app)
${afterAll}(kit.close)

test('it runs code as a tenant', async () => {
  const tenant = await kit.createTenant()
  assert.equal(await kit.run(tenant, () => app.tenancy.current.id), tenant.id)
})
test('it does not leak', () => kit.checkLeaks({ plant: ({ tenant, marker }) => app.tenancy.tenants.update(tenant.id, { data: { name: marker } }) }))
for (const { name, run } of storeContract(() => memoryStore())) test(name, run)
`

for (const [runner, afterAll, args, counts] of [
  ['node:test', 'after', ['--test', '--test-reporter=tap', 'app.test.mjs'], /# pass 18\n# fail 1\n/],
  [
    'vitest',
    'afterAll',
    [path.join(root, 'node_modules/vitest/vitest.mjs'), 'run', '--root=.'],
    /1 failed \| 18 passed/
  ]
]) {
  t.test(`under ${runner}, the built kit fails the one test that leaks, and names its route`, async (t) => {
    const cwd = t.testdir({
      'package.json': '{}',
      'app.test.mjs': suite(runner, afterAll),
      node_modules: { 'fastify-tenancy': t.fixture('symlink', root) }
    })
    const { code, stdout, stderr } = await promisify(execFile)(process.execPath, args, {
      cwd,
      env: { PATH: process.env.PATH, NO_COLOR: '1' },
      timeout: 60_000
    }).catch((error) => error)
    t.equal(code, 1)
    t.match(stdout, counts)
    t.match(stdout + stderr, 'GET /name showed it to another tenant')
  })
}
