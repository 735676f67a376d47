// run.ts runs this file together with the core's tests, and names the version that it asked for in TEST_VERSION.
import { createRequire } from 'node:module'
import t from 'tap'

const inUse = {
  node: process.versions.node.split('.')[0],
  // Not `app.version`, because Fastify 5.8.3 reports its version as 5.8.2.
  fastify: createRequire(import.meta.url)('fastify/package.json').version
}

t.test(`the tests run with ${process.env.TEST_VERSION}`, async (t) => {
  const [name, version] = process.env.TEST_VERSION.split('@')
  t.equal(inUse[name], version)
})
