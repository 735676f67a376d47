import { execFile } from 'node:child_process'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { overHttp, summary } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { freePort } from '../../helpers/programs.js'
import { redisServer, testRedis } from '../../helpers/redis.js'
import { createProject, findFiles, findPrograms, pages, read, serve } from './manual.js'
import { SECRETS, SETUPS, type SampleCheck, type SampleSetup } from './sample-setups.js'

const server = await testPostgres(t)
const redis = redisServer.skip ? undefined : await testRedis(t)
let redisDatabases = 0

/** These pages' programs are tested over a real socket: here, in another file of this folder, or in ../layers. */
const TESTED_APART = [
  'README.md',
  ...[
    'batching', 'custom-domains', 'recipes', 'deployment', 'better-auth', 'drizzle', 'graphql', 'knex', 'kysely',
    'node-postgres', 'pg-boss', 'prisma', 'trpc', 'typeorm'
  ].map((name) => `docs/guide/${name}.md`)
]

const GENERATE_MIGRATIONS = `
  import { mkdir, writeFile } from 'node:fs/promises'
  import { createRequire } from 'node:module'
  import * as schema from './schema.js'

  const kit = createRequire(import.meta.url)('drizzle-kit/api')
  const statements = await kit.generateMigration(kit.generateDrizzleJson({}), kit.generateDrizzleJson({ ...schema }))
  await mkdir('migrations')
  await writeFile('migrations/0000_init.sql', statements.join('\\n'))`

/** What a program without a check must report. */
const ONLY_BOOTS: SampleCheck = { run: "return 'done'", expected: 'done' }

/** Code that ends a program: it runs the check, closes the app, and saves the check's result in result.json. */
const buildEnding = ({ run }: SampleCheck) => `
  {
    async function ask (host, route, { headers, payload } = {}) {
      const [method, url] = route.split(' ')
      const response = await app.inject({ method, url, payload, headers: { host, ...headers } })
      if (response.statusCode < 300) return response.body
      return response.statusCode < 400 ? response.statusCode + ' ' + response.headers.location : response.statusCode
    }
    await app.ready()
    const result = await (async () => { ${run} })()
    await app.close()
    await (await import('node:fs/promises')).writeFile('result.json', JSON.stringify(result))
  }`

/** Runs a program in a new folder with a new database, and returns the result of its check. */
async function runProgram (t, samples: string[], files: object, setup: SampleSetup, check: SampleCheck) {
  const [first, ...others] = samples
  const code = [first, setup.afterFirstSample ?? '', ...others].join('\n').replace(/app\.listen\(.*\)/, 'null')
  const cwd = await createProject(t, {
    ...setup.files,
    ...files,
    'generate.mjs': GENERATE_MIGRATIONS,
    'main.mjs': `${code}\n${buildEnding(check)}`
  })
  const env = {
    ...SECRETS,
    PATH: process.env.PATH,
    DATABASE_URL: await server.newDatabase(),
    EU_DATABASE_URL: code.includes('EU_DATABASE_URL') ? await server.newDatabase() : undefined,
    REDIS_URL: code.includes('REDIS_URL') ? `${redis.url}/${++redisDatabases}` : undefined
  }
  const runFile = (file: string) => promisify(execFile)(process.execPath, [file], { cwd, env, timeout: 60_000 })
  if (setup.sql !== undefined) await query(env.DATABASE_URL, setup.sql)
  if (setup.generatesMigrations) await runFile('generate.mjs')
  await runFile('main.mjs')
  return JSON.parse(await readFile(join(cwd, 'result.json'), 'utf8'))
}

async function listPrograms (page: string): Promise<string[][]> {
  const app = SETUPS[page]?.app
  return app === undefined ? findPrograms(await read(page)).map(({ samples }) => samples) : [[app]]
}

for (const page of pages.filter((page) => !TESTED_APART.includes(page))) {
  const setup = SETUPS[page] ?? {}
  const files = findFiles(await read(page))
  for (const [index, samples] of (await listPrograms(page)).entries()) {
    const skip = samples.some((code) => code.includes('REDIS_URL')) && redisServer.skip
    t.test(`program ${index + 1} of ${page} runs against the built package`, { skip }, async (t) => {
      const check = setup.checks?.[index] ?? ONLY_BOOTS
      t.strictSame(await runProgram(t, samples, files, setup, check), check.expected)
    })
  }
}

t.test('every setup belongs to a page, and every check to a program', async (t) => {
  for (const [page, { checks = [], app }] of Object.entries(SETUPS)) {
    t.equal(checks.length <= (await listPrograms(page)).length, true, page)
    if (app !== undefined) t.strictSame(findPrograms(await read(page)), [], `${page} has no program of its own`)
  }
})

t.test('a page that shows JavaScript files has a program to load them', async (t) => {
  for (const page of pages.filter((page) => !TESTED_APART.includes(page))) {
    if (Object.keys(findFiles(await read(page))).length > 0) t.equal((await listPrograms(page)).length > 0, true, page)
  }
})

t.test('the quick start, as it is written, serves its tenant and the central site', async (t) => {
  const [{ code }, ...others] = findPrograms(await read('README.md'))
  t.strictSame(others, [])
  const port = await freePort()
  // Port 3000 may be in use, so a preloaded script replaces it without changing the sample.
  const cwd = await createProject(t, {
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
