import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import path from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { errors } from '../../../plugins/tenancy.js'
import { manualPages, pages, programsOf, projectWith, read, root, serve } from './manual.js'
import { overHttp, summary } from '../../helpers/app.js'
import { testPostgres } from '../../helpers/postgres.js'
import { freePort } from '../../helpers/programs.js'
import { redisServer, testRedis } from '../../helpers/redis.js'

const server = await testPostgres(t)
const redis = redisServer.skip ? undefined : await testRedis(t)
let databases = 0

// These are run, and asked for more, below and in docs/recipes.test.ts.
const TESTED_APART = ['README.md', 'docs/guide/recipes.md', 'docs/guide/deployment.md']

for (const page of pages.filter((page) => !TESTED_APART.includes(page))) {
  for (const [index, { code, files }] of programsOf(await read(page)).entries()) {
    t.test(`program ${index + 1} of ${page} runs against the built package`, { skip: code.includes('REDIS_URL') && redisServer.skip }, async (t) => {
      const cwd = await projectWith(t, {
        ...files,
        'app.mjs': `${code.replace(/app\.listen\(.*\)/, 'null')}\nawait app.ready()\nawait app.close()\nconsole.log('done')`
      })
      const env = {
        PATH: process.env.PATH,
        DATABASE_URL: await server.newDatabase(),
        REDIS_URL: `${redis?.url}/${++databases}`
      }
      const { stdout } = await promisify(execFile)(process.execPath, ['app.mjs'], { cwd, env, timeout: 30_000 })
      t.match(stdout, /^done$/m)
    })
  }
}

t.test('the quick start, as it is written, serves its tenant and the central site', async (t) => {
  const [{ code }, ...others] = programsOf(await read('README.md'))
  t.same(others, [])
  const port = await freePort()
  // Port 3000 may be in use, so it is exchanged underneath the sample.
  const cwd = await projectWith(t, {
    'app.mjs': code,
    'port.cjs': `
      const { prototype } = require('node:net').Server
      const { listen } = prototype
      prototype.listen = function (options, ...rest) { return listen.call(this, { ...options, port: options.port === 3000 ? ${port} : options.port }, ...rest) }`
  })
  await serve(t, 'node app.mjs', port, { cwd, env: { PATH: process.env.PATH, NODE_OPTIONS: '--require ./port.cjs' } })
  t.equal(summary(await overHttp(port, 'acme.localhost:3000')), 'Hello, acme')
  t.equal(summary(await overHttp(port, 'localhost:3000')), 'Sign up')
  t.equal(summary(await overHttp(port, 'globex.localhost:3000')), '404 NOT_FOUND')
})

t.test('every link between pages leads to a page and a heading', async (t) => {
  for (const page of pages) {
    for (const [, file, anchor] of (await read(page)).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = file === '' ? page : path.join(path.dirname(page), file)
      if (!t.ok(existsSync(path.join(root, target)), `${page}: ${target}`) || anchor === undefined) continue
      const headings = (await read(target)).match(/^#+ .*/gm).map((line) =>
        line
          .replace(/^#+ /, '')
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-')
      )
      t.ok(headings.includes(anchor), `${page}: ${target}#${anchor}`)
    }
  }
})

t.test('the README\'s tables list every page', async (t) => {
  const listed = [...(await read('README.md')).matchAll(/^\| \[.*?\]\((docs\/.*?)\)/gm)].map(([, page]) => page)
  t.same(listed.sort(), manualPages.toSorted())
})

t.test('the errors page lists every code with its status', async (t) => {
  const listed = [...(await read('docs/reference/errors.md')).matchAll(/^\| `(FST_\w+)` \| (\d+)/gm)].map(([, code, status]) => [
    code,
    Number(status)
  ])
  t.same(listed, Object.entries(errors).map(([code, Class]) => [code, new Class().statusCode]))
})
